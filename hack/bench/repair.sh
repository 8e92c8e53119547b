#!/usr/bin/env bash
# Measures a (14,10,2) repair: its speed over a 1 Gbit/s link beside a rebuild from k whole blocks,
# and what helpers with a cold cache read from disk.
#
#   SIZE=2048     the volume's data in MiB
#   AGE=20000     how many synced 4 KiB writes age a volume
#   RUNS=3        runs of each measurement; the median is printed
# shellcheck source=hack/bench/lib.sh
source "$(dirname "$0")/lib.sh"
begin "$@"
SIZE=${SIZE:-2048} AGE=${AGE:-20000}
n=14 k=10 link_bits=1000000000

# The repair and its blank shard share a machine, as a Job and its shard share a node.
spawn far unshare --net sleep infinity
far_is_apart() { [ "$(readlink "/proc/${pids[far]}/ns/net")" != "$(readlink /proc/$$/ns/net)" ]; }
await 10 "a second namespace" far_is_apart
far=(nsenter "--net=/proc/${pids[far]}/ns/net")
ip link add name to-far type veth peer name to-near netns "${pids[far]}"
ip address add 192.0.2.1/24 dev to-far
ip link set to-far up
"${far[@]}" ip address add 192.0.2.2/24 dev to-near
"${far[@]}" ip link set to-near up
"${far[@]}" ip link set lo up
tc qdisc add dev to-far root tbf rate "${link_bits}bit" burst 512kb latency 50ms

link_bytes() { tc -s -j qdisc show dev to-far | jq '.[0].bytes'; }

# fill VOLUME
fill() {
  serve "$1"
  nbd_fio "$1" --size="${SIZE}m" --rw=write --bs=1m --iodepth=8 --end_fsync=1
  detach "$1"
}

# over_link NAME INDEX HELPERS rebuilds a shard of "linked" on the far side, from that many helpers.
over_link() {
  local addresses i start sent seconds spare=$((n - 1 - $3))
  IFS=, read -ra addresses <<<"${shards[linked]}"
  for ((i = n - 1; spare > 0; i--)); do
    [ "$i" = "$2" ] || addresses[i]='' spare=$((spare - 1))
  done
  wipe_shard linked "$2" "${far[@]}"
  command_for linked repair
  sent=$(link_bytes) start=$EPOCHREALTIME
  "${far[@]}" "${command[@]}" --shards "$(IFS=,; echo "${addresses[*]}")" --index "$2" --output json >report.json
  seconds=$(calculate "$EPOCHREALTIME - $start" 3)
  echo "$seconds" >>"$1.seconds"
  calculate "100 * 8 * ($(link_bytes) - $sent) / $seconds / $link_bits" 1 >>"$1.busy"
  jq '.readBytes / .rebuiltBytes' report.json >>"$1.blocks"
}

create linked $n $k "${SIZE}Mi" insecure 192.0.2.1
fill linked
shards[linked]=${shards[linked]/192.0.2.1/192.0.2.2} # shard 0 moves to the far side
for ((run = 0; run < RUNS; run++)); do
  over_link planned 0 $((n - 1))
  over_link whole 0 $k
done
for way in planned whole; do
  printf '%-8s %5.2f blocks read, %6.2f s, link %3.0f%% busy\n' "$way" \
    "$(median "$way.blocks")" "$(median "$way.seconds")" "$(median "$way.busy")"
done
echo "The planned repair is $(calculate "$(median whole.seconds) / $(median planned.seconds)") times as fast."
destroy linked

# helpers_total VOLUME INDEX KEY adds up a counter of the other shards.
helpers_total() {
  local i total=0
  for ((i = 0; i < n; i++)); do
    [ "$i" = "$2" ] || total=$((total + $(counter "$1.$i" io "$3")))
  done
  echo "$total"
}

# cold VOLUME repairs each shard in turn, since which sub-symbols are read differs.
cold() {
  local lost disk sent disk_total=0 sent_total=0
  for ((lost = 0; lost < n; lost++)); do
    wipe_shard "$1" "$lost"
    find "$1".[0-9]*/ -type f -exec sync {} + -exec dd if={} iflag=nocache count=0 status=none \;
    disk=$(helpers_total "$1" "$lost" read_bytes) sent=$(helpers_total "$1" "$lost" wchar)
    on "$1" repair --index "$lost" >/dev/null
    disk=$(($(helpers_total "$1" "$lost" read_bytes) - disk)) sent=$(($(helpers_total "$1" "$lost" wchar) - sent))
    disk_total=$((disk_total + disk)) sent_total=$((sent_total + sent))
    calculate "$disk / $sent" >>"$1.ratios"
  done
  [ "$disk_total" != 0 ] || die "nothing was read from disk: is \$TMPDIR in memory?"
  echo "$1: with a cold cache, helpers read $(calculate "$disk_total / $sent_total") times what they send" \
    "($(sort -g "$1.ratios" | tail -n 1) for the worst shard)."
  destroy "$1"
}

# age VOLUME
age() {
  serve "$1"
  nbd_fio "$1" --size="${SIZE}m" --rw=randwrite --bs=4k --fsync=1 --number_ios="$AGE"
  detach "$1"
}

create bulk $n $k "${SIZE}Mi" insecure
fill bulk
cold bulk

create bulk-then-aged $n $k "${SIZE}Mi" insecure
fill bulk-then-aged
age bulk-then-aged
cold bulk-then-aged

create small-writes-only $n $k "${SIZE}Mi" insecure
age small-writes-only
cold small-writes-only
