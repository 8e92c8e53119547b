#!/usr/bin/env bash
# Measures write amplification: fills a volume, and then overwrites as much again at random, in 4 KiB pages.
#
#   GIB=44 N=9 K=8   the volume; the disk needs GIB × 1.2 × N ÷ K, which is 60 GiB for these
# shellcheck source=hack/bench/lib.sh
source "$(dirname "$0")/lib.sh"
begin "$@"

gib=${GIB:-44} n=${N:-9} k=${K:-8} metrics=127.0.0.1:7419
needed=$(((gib * 1229 + 128) * n / k + 1024))
free=$(df --output=avail --block-size=1M . | tail -n 1)
((free >= needed)) || die "$scratch has $free MiB free, and this needs $needed"

# figure NAME prints one of the engine's counters.
figure() { curl -fsS "http://$metrics/metrics" | awk -v name="ecvolume_engine_$1_bytes_total" '$1 == name {printf "%.0f\n", $2}'; }

create vol "$n" "$k" "${gib}Gi" insecure
serve vol --metrics-listen "$metrics"
nbd_fio vol --size="${gib}g" --rw=write --bs=1m --iodepth=8 --end_fsync=1
echo "Filled $gib GiB at ($n,$k,2)."

row() { printf '%8s  %13s  %7s  %18s\n' "$@"; }
row quarter amplification IOPS "slowest write, s"
first_logged=$(figure logged) first_written=$(figure written)
for quarter in 1 2 3 4; do
  logged=$(figure logged) written=$(figure written)
  nbd_fio vol --size="${gib}g" --io_size="$((gib * 256))m" --norandommap --random_generator=tausworthe64 \
    --rw=randwrite --bs=4k --iodepth=32 --end_fsync=1
  row "$quarter" "$(calculate "($(figure logged) - $logged) / ($(figure written) - $written)")" \
    "$(jq '.jobs[0].write.iops | round' fio.json)" "$(calculate "$(jq '.jobs[0].write.clat_ns.max' fio.json) / 1e9")"
done
row all "$(calculate "($(figure logged) - $first_logged) / ($(figure written) - $first_written)")" "" ""
echo "The fullest shard holds $(du -sm vol.[0-9]*/ | sort -n | tail -n 1 | cut -f1) MiB, and the engine peaked at $(($(counter vol.nbd status VmHWM) / 1024)) MiB."
