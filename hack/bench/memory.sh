#!/usr/bin/env bash
# Measures the peak memory of the engine and of a repair at (6,4,2), and the time to open a volume.
#
#   SIZES="1024 10240"   the volumes' sizes in MiB; the disk needs twice the largest
# shellcheck source=hack/bench/lib.sh
source "$(dirname "$0")/lib.sh"
begin "$@"

# timed_serve VOLUME sets "opening" to the seconds from the process's start to its first answer.
timed_serve() {
  local start=$EPOCHREALTIME
  serve "$1"
  opening=$(calculate "$EPOCHREALTIME - $start")
}

peak_mib() { echo $(($(counter "$1" status VmHWM) / 1024)); }

create empty 6 4 16Ti insecure
for ((run = 0; run < RUNS; run++)); do
  timed_serve empty
  echo "$opening" >>openings
  peak=$(peak_mib empty.nbd)
  detach empty
done
echo "An empty 16 TiB volume opens in $(median openings) s (median of $RUNS) and takes $peak MiB."
destroy empty

row() { printf '%9s  %-10s  %10s  %12s  %8s  %9s  %10s\n' "$@"; }
row "size, MiB" written "engine MiB" "reopened MiB" "reopen s" "shard MiB" "repair MiB"
for size in ${SIZES:-1024 10240}; do
  for pattern in sequential random; do
    create vol 6 4 "${size}Mi" insecure
    serve vol
    if [ "$pattern" = sequential ]; then
      nbd_fio vol --size="${size}m" --rw=write --bs=1m --iodepth=8 --end_fsync=1
    else
      nbd_fio vol --size="${size}m" --rw=randwrite --bs=4k --iodepth=32 --end_fsync=1
    fi
    engine=$(peak_mib vol.nbd) shard=$(peak_mib vol.0)

    stop vol.nbd # a crash, so that opening has the most to do
    timed_serve vol
    reopened=$(peak_mib vol.nbd)
    detach vol

    wipe_shard vol 0
    command_for vol repair
    /usr/bin/time --format=%M --output=repair.kib "${command[@]}" --index 0 >/dev/null
    row "$size" "$pattern" "$engine" "$reopened" "$opening" "$shard" $(($(<repair.kib) / 1024))
    destroy vol
  done
done
