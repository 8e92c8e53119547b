#!/usr/bin/env bash
# Runs fio on a full (6,4,2) volume: healthy, with a shard down, and during a repair. It also
# measures what an idle shard costs. The targets take turns, and the median of the runs is printed.
#
#   TARGETS="insecure tls"   also loop (needs root), ceph-3x and ceph-ec (need Ceph installed)
#   SIZE=1024                the volume's size in MiB
#   RUNS=3 SECS=10           how many runs of each job, and how long
#
# Ceph makes every write durable before it answers; ecvolume does so at a flush.
# shellcheck source=hack/bench/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=hack/bench/ceph.sh
source "$hack/bench/ceph.sh"
begin "$@"
SIZE=${SIZE:-1024} SECS=${SECS:-10}
read -ra targets <<<"${TARGETS:-insecure tls}"

declare -A job=(
  [sequential-write]="--rw=write --bs=1m --iodepth=8"
  [sequential-read]="--rw=read --bs=1m --iodepth=8"
  [random-read-1]="--rw=randread --bs=4k --iodepth=1"
  [random-read-32]="--rw=randread --bs=4k --iodepth=32"
  [random-write-32]="--rw=randwrite --bs=4k --iodepth=32 --norandommap"
  [synced-write-1]="--rw=randwrite --bs=4k --iodepth=1 --norandommap --fsync=1"
)
reads=(sequential-read random-read-1 random-read-32)

# drive TARGET JOB ARGUMENT...
drive() {
  local options
  read -ra options <<<"${job[$2]}"
  options+=(--size="${SIZE}m" "${@:3}")
  case $1 in
  ceph-*) run_fio --ioengine=rbd --pool=replicated --rbdname="$1" --direct=1 "${options[@]}" ;;
  loop) run_fio --ioengine=libaio --filename="$loop_device" --direct=1 "${options[@]}" ;;
  *) nbd_fio "$1" "${options[@]}" ;;
  esac
}

# measure RESULT TARGET JOB adds one run's IOPS to a result.
measure() {
  drive "$2" "$3" --time_based --runtime="$SECS"
  jq '.jobs[0] | .read.iops + .write.iops' fio.json >>"results/$1.$3"
  say "$1 $3: $(tail -n 1 "results/$1.$3") IOPS"
}

compare() {
  local run target
  for ((run = 0; run < RUNS; run++)); do
    for target in "${targets[@]}"; do measure "$target" "$target" "$1"; done
  done
}

attach_loop() {
  spawn loop.engine loop "${shards[loop]}"
  await 30 "a loop device" grep -q '^/dev/loop' loop.engine.log
  loop_device=$(grep -m 1 '^/dev/loop' loop.engine.log)
}

cpu_nanoseconds() { cat "/proc/${pids[$1]}"/task/*/schedstat | awk '{sum += $1} END {printf "%.0f", sum}'; }

idle_cost() {
  local before
  sleep 20
  before=$(cpu_nanoseconds "$1.0")
  sleep $((SECS * 2))
  echo "An idle shard ($1, attached): $(($(counter "$1.0" status VmRSS) / 1024)) MiB resident," \
    "$(calculate "($(cpu_nanoseconds "$1.0") - $before) / ($SECS * 2 * 1e7)" 3)% of a core."
}

# during_repair JOB counts the requests that complete between a repair's start and its end.
during_repair() {
  local options start end
  read -ra options <<<"${job[$1]}"
  wipe_shard "$main" 0
  spawn fio fio --name=job --thread --ioengine=nbd --uri="$(uri "$main")" --size="${SIZE}m" "${options[@]}" \
    --time_based --runtime=1h --write_lat_log=requests --log_unix_epoch=1
  sleep 1
  start=$EPOCHREALTIME
  on "$main" repair --index 0 >/dev/null
  end=$EPOCHREALTIME
  kill -INT "${pids[fio]}"
  wait "${pids[fio]}" || grep -q 'err= 0' fio.log
  unset "pids[fio]"
  awk -F, -v start="$start" -v end="$end" '$1 >= start * 1000 && $1 < end * 1000 && $3 < 2 {count++}
    END {print count / (end - start)}' requests_clat.1.log >>"results/repairing.$1"
  say "repairing $1: $(tail -n 1 "results/repairing.$1") IOPS for $(calculate "$end - $start") s"
  rm requests_*
}

# report JOB RESULT BASELINE
report() {
  [ -e "results/$2.$1" ] || return 0
  local iops bytes=4096 ratio=
  iops=$(median "results/$2.$1")
  [[ $1 != sequential-* ]] || bytes=$((1 << 20))
  [ ! -e "results/$3.$1" ] || ratio="$(calculate "$iops / $(median "results/$3.$1")") of $3"
  printf '%-17s %-10s %8.0f IOPS %7.1f MB/s  %s\n' "$1" "$2" "$iops" "$(calculate "$iops * $bytes / 1e6")" "$ratio"
}

mkdir results
ours=() main=
[[ ${targets[*]} != *ceph-* ]] || start_ceph "${SIZE}M"
for target in "${targets[@]}"; do
  case $target in
  insecure | tls) create "$target" 6 4 "${SIZE}Mi" "$target"; serve "$target"; ours+=("$target"); main=${main:-$target} ;;
  loop) create loop 6 4 "${SIZE}Mi" insecure; attach_loop; ours+=(loop) ;;
  ceph-3x | ceph-ec) ;;
  *) die "unknown target $target" ;;
  esac
  drive "$target" sequential-write --end_fsync=1
done
[ -n "$main" ] || die "TARGETS needs insecure or tls"

# Reads come before the random writes, so they see data that was written in order.
compare sequential-write
for name in "${reads[@]}"; do compare "$name"; done
stop "$main.0"
for name in "${reads[@]}"; do
  for ((run = 0; run < RUNS; run++)); do measure shard-down "$main" "$name"; done
done
start_shard "$main" 0
for name in "${reads[@]}" sequential-write; do
  for ((run = 0; run < RUNS; run++)); do during_repair "$name"; done
done

# Overwriting the volume twice brings the cleaner to its steady state.
for target in "${ours[@]}"; do drive "$target" random-write-32 --io_size=$((2 * SIZE))m; done
for name in random-write-32 synced-write-1; do
  compare "$name"
  for ((run = 0; run < RUNS; run++)); do during_repair "$name"; done
done

for name in sequential-write "${reads[@]}" random-write-32 synced-write-1; do
  for target in "${targets[@]}"; do report "$name" "$target" ceph-3x; done
  report "$name" shard-down "$main"
  report "$name" repairing "$main"
done
idle_cost "$main"
