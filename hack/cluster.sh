#!/usr/bin/env bash
# Runs a throwaway Kubernetes: a tainted control-plane node, and workers with static local disks.
#
# usage: hack/cluster.sh up | down | running
#        hack/cluster.sh env                       shell lines that point kubectl at the cluster
#        hack/cluster.sh load ARCHIVE [NODE...]    imports an image, by default on every node
#        hack/cluster.sh add-disks                 tops up each worker's unused PVs
#        hack/cluster.sh exec NODE COMMAND...
#        hack/cluster.sh power-off | power-on | cut-off | reconnect NODE...
#
# CLUSTER_NAME  tells clusters apart (default ecvolume)
# CLUSTER       what up starts: local, the built-in cluster (default), or kind
# WORKERS       how many workers up starts (default 8)
# shellcheck source=hack/lib.sh
source "$(dirname "$0")/lib.sh"
use_cluster

spare_disks=24

# A provider defines provider_{up,down,running,exec,power_off,power_on}.
use_provider() {
  case $1 in
    local | kind) ;;
    *) die "CLUSTER must be kind or local, not \"$1\"" ;;
  esac
  # shellcheck source=/dev/null
  source "$hack/cluster/$1.sh"
}

running() { [ -e "$state/ready" ] && provider_running; }

up() {
  local provider=${CLUSTER:-local} count=${WORKERS:-8} i
  [[ $count =~ ^([1-9]|1[0-9]|20)$ ]] || die "WORKERS must be from 1 to 20"
  if running; then
    [ "$provider" = "$(cat "$state/provider")" ] ||
      die "cluster $CLUSTER_NAME already runs on $(cat "$state/provider"): take it down, or set another CLUSTER_NAME"
    say "Cluster $CLUSTER_NAME is already up"
    return
  fi
  down
  use_provider "$provider"
  need jq:jq
  trap down EXIT
  trap 'exit 130' INT TERM HUP
  mkdir -p "$(dirname "$state")"
  mkdir -m 700 "$state"
  echo "$provider" >"$state/provider"
  # The names are the ones kind gives.
  nodes=("$CLUSTER_NAME-control-plane" "$CLUSTER_NAME-worker")
  for ((i = 2; i <= count; i++)); do nodes+=("$CLUSTER_NAME-worker$i"); done
  printf '%s\n' "${nodes[@]}" >"$state/nodes"

  say "Starting cluster $CLUSTER_NAME ($provider, $count workers)"
  provider_up
  await 300 "the nodes" kubectl wait --for=condition=Ready --timeout=5s "${nodes[@]/#/node/}"
  await 120 "the default service account" kubectl get serviceaccount default
  kubectl label --overwrite node "${nodes[0]}" node-role.kubernetes.io/control-plane= >/dev/null
  kubectl apply -f "$hack/cluster/storageclass.yaml" >/dev/null
  add_disks
  touch "$state/ready"
  trap - EXIT
}

down() {
  # Another Ctrl-C must not leave half a cluster behind.
  trap '' INT TERM HUP
  if [ -e "$state/provider" ]; then
    say "Removing cluster $CLUSTER_NAME"
    rm -f "$state/ready"
    provider_down
  fi
  rm -rf "$state"
  trap - INT TERM HUP
}

# A disk is a fresh directory, never used twice. A node that is off gets none.
add_disks() {
  local unused node count disk disks
  unused=$(kubectl get pv -o jsonpath='{range .items[?(@.status.phase=="Available")]}{.metadata.labels.node}{"\n"}{end}')
  for node in "${nodes[@]:1}"; do
    disks=()
    for ((count = $(grep -cxF "$node" <<<"$unused" || true); count < spare_disks; count++)); do
      disks+=("$node-$RANDOM$RANDOM")
    done
    [ ${#disks[@]} -gt 0 ] || continue
    provider_exec "$node" mkdir -p "${disks[@]/#//var/lib/disks/}" </dev/null 2>/dev/null || continue
    for disk in "${disks[@]}"; do sed "s/DISK/$disk/g; s/NODE/$node/g" "$hack/cluster/disk.yaml"; done
  done >"$state/disks.$$"
  [ ! -s "$state/disks.$$" ] || kubectl create --validate=false -f "$state/disks.$$" >/dev/null
  rm "$state/disks.$$"
}

load_on() {
  provider_exec "$1" env CONTAINERD_SUPPRESS_DEPRECATION_WARNINGS=1 \
    ctr --namespace k8s.io images import --local - <"$archive" >/dev/null
}

cut_off() {
  provider_exec "$1" nft -f - <<'NFT'
table inet cut-off {
  chain in { type filter hook prerouting priority raw; iifname "eth0" drop; }
  chain out { type filter hook postrouting priority raw; oifname "eth0" drop; }
}
NFT
}

# Adding the table first makes deleting it safe to repeat.
reconnect() { provider_exec "$1" nft 'add table inet cut-off; delete table inet cut-off' </dev/null; }

check_nodes() {
  local node
  [ $# -gt 0 ] || usage
  for node; do
    grep -qxF -- "$node" "$state/nodes" || die "no node is named \"$node\"; there are: ${nodes[*]}"
  done
}

nodes=()
[ ! -e "$state/provider" ] || use_provider "$(cat "$state/provider")"
[ ! -e "$state/nodes" ] || while read -r node; do nodes+=("$node"); done <"$state/nodes"

verb=${1:-}
[ $# = 0 ] || shift
case $verb in
  up | down | running) "$verb"; exit ;;
  env | load | add-disks | exec | power-off | power-on | cut-off | reconnect) ;;
  *) usage ;;
esac
running || die "cluster $CLUSTER_NAME is not up"
case $verb in
  env) printf 'export KUBECONFIG=%q KUBECACHEDIR=%q PATH=%q:"%s"\n' "$KUBECONFIG" "$KUBECACHEDIR" "$tools" "\$PATH" ;;
  add-disks) add_disks ;;
  load)
    [ $# -gt 0 ] || usage
    archive=$1
    shift
    [ $# -gt 0 ] || set -- "${nodes[@]}"
    check_nodes "$@"
    in_parallel load_on "$@"
    ;;
  exec) [ $# -ge 2 ] || usage; check_nodes "$1"; provider_exec "$@" ;;
  power-off | power-on) check_nodes "$@"; "provider_${verb/-/_}" "$@" ;;
  cut-off | reconnect) check_nodes "$@"; in_parallel "${verb/-/_}" "$@" ;;
esac
