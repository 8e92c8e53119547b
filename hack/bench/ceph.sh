# shellcheck shell=bash disable=SC2154 # lib.sh sets $scratch.
# A Ceph cluster to compare with: a monitor, a manager, and six BlueStore OSDs on sparse files. It
# has Ceph's default tuning, with no authentication, no encryption and no client cache.

# start_ceph SIZE makes two RBD images: ceph-3x on three replicas, and ceph-ec on 4+2.
start_ceph() {
  command -v ceph-osd >/dev/null || die "install Debian's ceph-mon, ceph-mgr, ceph-osd and ceph-common"
  local dir=$scratch/ceph monitor='[v2:127.0.0.1:3300]' fsid osd uuid pool
  fsid=$(</proc/sys/kernel/random/uuid)
  mkdir -p "$dir"/{mon.a,mgr.a,osd.{0..5}}
  touch "$dir/keyring"
  export CEPH_CONF=$dir/conf
  {
    echo '[global]'
    printf 'auth_%s_required = none\n' client cluster service
    printf "%s_data = $dir/\$name\\n" mon mgr osd
    printf '%s = %s\n' fsid "$fsid" mon_host "$monitor" public_addr 127.0.0.1 keyring "$dir/keyring" \
      run_dir "$dir" crash_dir "$dir" admin_socket '' log_file "$dir/\$name.log" mon_cluster_log_file "$dir/log" \
      bluestore_block_create true bluestore_block_size $((10 << 30)) \
      osd_crush_chooseleaf_type 0 osd_pool_default_pg_autoscale_mode off rbd_cache false
  } >"$CEPH_CONF"

  {
    monmaptool --create --fsid "$fsid" --addv a "$monitor" "$dir/monmap"
    ceph-mon --id a --mkfs --monmap "$dir/monmap"
    spawn ceph.mon ceph-mon --foreground --id a
    spawn ceph.mgr ceph-mgr --foreground --id a
    for osd in {0..5}; do
      uuid=$(</proc/sys/kernel/random/uuid)
      ceph osd new "$uuid" "$osd"
      ceph-osd --id "$osd" --mkfs --osd-uuid "$uuid"
      spawn "ceph.osd$osd" ceph-osd --foreground --id "$osd"
    done
    ceph osd pool create replicated 32 32 replicated --size 3
    ceph osd erasure-code-profile set four-two k=4 m=2 crush-failure-domain=osd
    ceph osd pool create coded 32 32 erasure four-two
    ceph osd pool set coded allow_ec_overwrites true
    for pool in replicated coded; do ceph osd pool application enable "$pool" rbd; done
    await 300 "Ceph's placement groups" ceph_is_clean
    rbd create --size "$1" replicated/ceph-3x
    rbd create --size "$1" --data-pool coded replicated/ceph-ec
  } >ceph.log 2>&1
  ceph --version
}

ceph_is_clean() {
  ceph status --format json | jq -e '.pgmap | .num_pgs >= 64 and ([.pgs_by_state[].state_name] == ["active+clean"])'
}
