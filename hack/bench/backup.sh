#!/usr/bin/env bash
# Measures backup and restore beside export to a file, on a full (6,4,2) volume, with encryption.
#
#   SIZE=1024            the volume's size in MiB; the disk needs six times that
#   KINDS="noise text"   what it is filled with: what cannot be compressed, and Go's source code
# shellcheck source=hack/bench/lib.sh
source "$(dirname "$0")/lib.sh"
begin "$@"

size=${SIZE:-1024}
od -An -N32 -tx1 /dev/urandom | tr -d ' \n' >key
store=("file://$PWD/store" --key-file key --snapshot full)

noise() { head -c "${size}M" /dev/urandom; }
text() { head -c "${size}M" < <(while find "$(go env GOROOT)/src" -type f -name '*.go' -exec cat {} + 2>/dev/null; do :; done); }

# measure JOB COMMAND... adds its seconds and its peak memory to the job's files.
measure() {
  sync
  /usr/bin/time --format='%e %M' --output=measured "${@:2}" >/dev/null
  cut -d' ' -f1 measured >>"$1.seconds"
  cut -d' ' -f2 measured >>"$1.kib"
}

row() { printf '%-6s  %-18s  %7s  %10s  %9s\n' "$@"; }
row data job MiB/s "to export" "peak MiB"
for kind in ${KINDS:-noise text}; do
  create source 6 4 "${size}Mi" insecure
  "$kind" | on source import --raw --length "${size}Mi" - >/dev/null 2>&1
  ecvolume snapshot create --shards "${shards[source]}" --insecure full >/dev/null 2>&1
  for ((run = 0; run < RUNS; run++)); do
    command_for source export
    measure export "${command[@]}" --snapshot full exported
    command_for source backup
    measure backup "${command[@]}" --to "${store[@]}"
    measure restore-to-file ecvolume restore --from "${store[@]}" restored
    cmp exported restored
    rm restored
    for verb in import restore; do
      create target 6 4 "${size}Mi" insecure
      command_for target "$verb"
      if [ "$verb" = import ]; then
        measure import "${command[@]}" --raw exported
      else
        measure restore-to-volume "${command[@]}" --from "${store[@]}"
      fi 2>>target.log
      destroy target
    done
    rm -r exported store
  done
  for job in export backup restore-to-file restore-to-volume import; do
    row "$kind" "$job" "$(calculate "$size / $(median "$job.seconds")" 0)" \
      "$(calculate "$(median export.seconds) / $(median "$job.seconds")")" $(($(sort -n "$job.kib" | tail -n 1) / 1024))
  done
  rm ./*.seconds ./*.kib
  destroy source
done
