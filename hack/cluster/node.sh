#!/usr/bin/env bash
# One node of the built-in cluster. It runs as root, inside the cluster's namespaces.
#
# usage: node.sh STATE NODE power-on | power-off | exec COMMAND...
# shellcheck source=hack/lib.sh
source "$(dirname "$0")/../lib.sh"
# shellcheck source=hack/cluster/cgroups.sh
source "$hack/cluster/cgroups.sh"
state=$1 node=$2 verb=$3
shift 3

index=$(($(grep -nxF "$node" "$state/nodes" | cut -d: -f1) - 1))
address=10.200.0.$((10 + index))
pods=10.244.$index.0/24
cgroup=ecvolume-$(basename "$state")/$node
disk=$state/node/$node
pidfile=/run/$node.pid

power_on() {
  [ ! -e "$pidfile" ] || return 0
  mkdir -p "$disk"/{lib,log}
  make_cgroup "$cgroup"
  setsid --fork unshare --net --mount --pid --uts --ipc --fork --kill-child \
    "$0" "$state" "$node" boot &>>"$disk/log/boot.log"
  await 120 "$node to boot" test -e "$pidfile"
}

# Killing the node's first process kills the rest at once. The link goes first, so that no peer is told.
power_off() {
  [ -e "$pidfile" ] || return 0
  local pid connections connection
  pid=$(cat "$pidfile")
  connections=$(awk '/ - fuse[. ]/ {sub(/.*:/, "", $3); print $3}' "/proc/$pid/mountinfo" | sort -u)
  ip link delete "node$index"
  kill -KILL "$pid"
  # A dying FUSE server can end up waiting for itself, when a file system on top of it is unmounted.
  for connection in $connections; do
    grep -q " 0:$connection " /proc/1/mountinfo || abort_fuse "$connection"
  done
  await 60 "$node to stop" test ! -e "/proc/$pid"
  remove_cgroups "$cgroup"
  rm "$pidfile"
}

abort_fuse() {
  local control=/sys/fs/fuse/connections
  mountpoint -q "$control" || mount -t fusectl fusectl "$control"
  { echo 1 >"$control/$1/abort"; } 2>/dev/null || true # It has usually ended by itself.
}

# Until /proc is mounted afresh, its process 1 is the cluster's.
connect() {
  local outside=(nsenter --net=/proc/1/ns/net)
  ip link set lo up
  ip link add eth0 address "$(printf '02:00:00:00:00:%02x' "$index")" type veth peer name "node$index" netns /proc/1/ns/net
  ip address add "$address/24" dev eth0
  ip link set eth0 up
  ip route add default via 10.200.0.1
  echo 1 >/proc/sys/net/ipv4/ip_forward
  "${outside[@]}" ip link set "node$index" master nodes up
  "${outside[@]}" ip route replace "$pods" via "$address"
}

mount_file_systems() {
  local setting
  mount -t proc proc /proc
  mount -t tmpfs tmpfs /run
  mount --bind "$disk/lib" /var/lib
  mount --bind "$disk/log" /var/log
  # The kubelet finds the values it wants in these stand-ins, and leaves the host's kernel alone.
  for setting in vm/overcommit_memory=1 vm/panic_on_oom=0 kernel/panic=10 kernel/panic_on_oops=1 \
    kernel/keys/root_maxkeys=1000000 kernel/keys/root_maxbytes=25000000; do
    echo "${setting#*=}" >"/run/${setting//\//.}"
    mount --bind "/run/${setting//\//.}" "/proc/sys/${setting%=*}"
  done
  mount --make-rshared /
}

configure() {
  local file taints=
  [ "$index" != 0 ] || taints='{key: node-role.kubernetes.io/control-plane, effect: NoSchedule}'
  mkdir /run/config
  for file in containerd.toml kubelet.yaml pods.conflist; do
    sed "s|@PODS@|$pods|; s|@CGROUP@|/$cgroup|; s|@TAINTS@|$taints|" "$hack/cluster/$file" >"/run/config/$file"
  done
  cp "$state/pki/ca.crt" /run/config
}

start() { "$@" &>>"/var/log/$1.log" & }

boot() {
  local stat
  read -ra stat </proc/self/stat
  exec 3</run # The cluster's /run, which the node's own is about to hide.
  connect
  mount_file_systems
  echo "$node" >/proc/sys/kernel/hostname
  configure
  start containerd --config /run/config/containerd.toml 3<&-
  await 60 containerd test -S /run/containerd/containerd.sock
  ctr --namespace k8s.io images import --local "$state/pause.tar"
  start kubelet --config /run/config/kubelet.yaml --kubeconfig "$state/inner-kubeconfig" --node-ip "$address" 3<&-
  start kube-proxy --kubeconfig "$state/inner-kubeconfig" --proxy-mode nftables --oom-score-adj 0 \
    --conntrack-max-per-core 0 --conntrack-tcp-timeout-established 0 --conntrack-tcp-timeout-close-wait 0 3<&-
  echo "${stat[0]}" >"/proc/self/fd/3/$node.pid"
  exec 3<&-
  wait
}

case $verb in
  power-on | power-off | boot) "${verb/-/_}" ;;
  exec)
    [ -e "$pidfile" ] || die "$node is off"
    exec nsenter --target "$(cat "$pidfile")" --net --mount --pid --uts --ipc "$@"
    ;;
  *) usage ;;
esac
