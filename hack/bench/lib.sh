# shellcheck shell=bash
# What the benchmarks share. Each runs in a network namespace of its own, keeps its data under
# $TMPDIR, and leaves nothing behind.
# shellcheck source=hack/lib.sh
source "$(dirname "${BASH_SOURCE[0]}")/../lib.sh"
export LC_ALL=C

RUNS=${RUNS:-3}
declare -A pids=() shards=() security=()

# begin ARGUMENT... enters the namespace and a scratch directory, and builds ecvolume.
begin() {
  [ $# = 0 ] || usage
  if [ -z "${ECVOLUME_BENCH_INSIDE:-}" ]; then
    need curl:curl fio:fio jq:jq ip:iproute2 nbdinfo:libnbd-bin /usr/bin/time:time
    # The namespace has no route to a module proxy.
    go -C "$repo" list -deps ./cmd/ecvolume ./hack/bench/loop >/dev/null
    local namespaces=(--net)
    [ "$EUID" = 0 ] || namespaces+=(--map-root-user)
    ECVOLUME_BENCH_INSIDE=1 exec unshare "${namespaces[@]}" "$BASH" "$0"
  fi
  ip link set lo up
  scratch=$(mktemp -d -t ecvolume-bench.XXXXXX)
  trap finish EXIT
  trap 'exit 130' INT TERM HUP
  cd "$scratch" || exit
  CGO_ENABLED=0 go -C "$repo" build -o "$scratch/" ./cmd/ecvolume ./hack/bench/loop
  PATH=$scratch:$PATH
  ecvolume certs --dir certs >/dev/null
  echo "$(nproc) cores of $(sed -n 's/^model name.*: //p;T;q' /proc/cpuinfo), Linux $(uname -r), $(findmnt -no FSTYPE -T .)"
}

finish() {
  [ $? = 0 ] || tail -n 3 "$scratch"/*.log >&2 || true
  trap '' INT TERM HUP
  stop "${!pids[@]}"
  rm -rf "$scratch"
}

# spawn NAME COMMAND... starts a process that stop or the script's end kills.
spawn() {
  "${@:2}" >"$1.log" 2>&1 &
  pids[$1]=$!
}

stop() {
  local name
  for name; do kill -KILL "${pids[$name]}" 2>/dev/null || true; done
  for name; do
    wait "${pids[$name]}" 2>/dev/null || true
    unset "pids[$name]"
  done
}

# flags VOLUME ROLE prints the flags that secure a volume's connections.
flags() {
  if [ "${security[$1]}" = tls ]; then
    printf '%s\n' --tls-ca=certs/ca.crt "--tls-cert=certs/$2.crt" "--tls-key=certs/$2.key"
  else
    echo --insecure
  fi
}

address() { cut -d, -f$(($2 + 1)) <<<"${shards[$1]}"; }

# start_shard VOLUME INDEX [WRAPPER...]
start_shard() {
  local secured
  mapfile -t secured < <(flags "$1" shard)
  spawn "$1.$2" "${@:3}" ecvolume shard --dir "$1.$2" --listen "$(address "$1" "$2")" "${secured[@]}"
}

# wipe_shard VOLUME INDEX [WRAPPER...] puts a blank shard in a shard's place.
wipe_shard() {
  stop "$1.$2"
  rm -rf "$1.$2"
  start_shard "$@"
  await 30 "a blank shard" grep -q Serving "$1.$2.log"
}

# command_for VOLUME VERB sets the array "command" to a verb on the volume's shards.
command_for() {
  mapfile -t command < <(flags "$1" client)
  command=(ecvolume "$2" --shards "${shards[$1]}" "${command[@]}")
}

# on VOLUME VERB ARGUMENT...
on() {
  command_for "$1" "$2"
  "${command[@]}" "${@:3}"
}

# create VOLUME N K CAPACITY insecure|tls [HOST] makes a volume with t = 2.
next_port=7420
create() {
  local i addresses=()
  for ((i = 0; i < $2; i++)); do addresses+=("${6:-127.0.0.1}:$((next_port++))"); done
  shards[$1]=$(IFS=,; echo "${addresses[*]}") security[$1]=$5
  for ((i = 0; i < $2; i++)); do start_shard "$1" "$i"; done
  on "$1" format --k "$3" --t 2 --capacity "$4" >/dev/null
}

destroy() {
  local name
  for name in "${!pids[@]}"; do
    [[ $name != "$1".* ]] || stop "$name"
  done
  rm -rf "$1".*
}

uri() { echo "nbd+unix:///?socket=$1.sock"; }

# serve VOLUME [FLAG...] starts the engine, and returns once it has answered a client.
serve() {
  rm -f "$1.sock"
  command_for "$1" nbd
  spawn "$1.nbd" "${command[@]}" --socket "$1.sock" "${@:2}"
  until nbdinfo --size "$(uri "$1")" >/dev/null 2>&1; do
    kill -0 "${pids[$1.nbd]}" || die "the engine did not start"
    sleep 0.01
  done
}

# detach VOLUME stops the engine cleanly.
detach() {
  kill -TERM "${pids[$1.nbd]}"
  wait "${pids[$1.nbd]}"
  unset "pids[$1.nbd]"
}

# run_fio ARGUMENT... leaves its result in fio.json.
run_fio() {
  spawn fio fio --name=job --thread --randrepeat=0 --output-format=json --output=fio.out "$@"
  wait "${pids[fio]}"
  unset "pids[fio]"
  sed -n '/^{/,$p' fio.out >fio.json
}

nbd_fio() { run_fio --ioengine=nbd --uri="$(uri "$1")" "${@:2}"; }

# counter NAME FILE KEY prints a figure from a process's directory in /proc.
counter() { awk -v key="$3:" '$1 == key {print $2}' "/proc/${pids[$1]}/$2"; }

calculate() { awk "BEGIN {printf \"%.${2:-2}f\\n\", $1}"; }

median() { sort -g "$1" | jq -s '(.[(length - 1) / 2 | floor] + .[length / 2 | floor]) / 2'; }
