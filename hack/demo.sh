#!/usr/bin/env bash
# A pod writes to a (6,4,2) volume, which loses a disk and then two nodes. `make demo` runs it.
#
# usage: hack/with-cluster.sh hack/demo.sh
# shellcheck source=hack/lib.sh
source "$(dirname "$0")/lib.sh"
use_cluster
cd "$repo"

sample=config/samples/ecvolume_v1alpha1_ecvolume.yaml
namespace=demo-$RANDOM
nodes_off=()
files=()
checksums=

kubectl() {
  case $2 in
    namespace | pv) command kubectl "$@" ;;
    *) command kubectl --namespace "$namespace" "$@" ;;
  esac
}
step() { printf '\n==> %s\n' "$*"; }
show() { echo "\$ $*"; "$@"; }
volume() { kubectl get ecvolume data --output json | jq --exit-status --raw-output "$1"; }
in_pod() { kubectl exec app -- timeout 180 bash -euo pipefail -c "$@"; }

clean_up() {
  local status=$?
  trap '' INT TERM HUP
  if [ "$status" != 0 ] && [ "$status" != 130 ]; then
    step "The demo failed. This is how things stood:"
    kubectl get ecvolumes,pods,pvc,jobs --output wide || true
    kubectl events | tail -n 20 || true
  fi
  [ ${#nodes_off[@]} = 0 ] || hack/cluster.sh power-on "${nodes_off[@]}"
  kubectl delete namespace "$namespace" --ignore-not-found --wait=false >/dev/null
}

show_shards() {
  volume '["SHARD", "STATE", "NODE", "PVC"], (.status.shards[] | [.index, .state, .node, .name]) | @tsv' |
    awk -F '\t' '{printf "%-7s %-13s %-24s %s\n", $1, $2, $3, $4}'
}

# A short catch-up can follow the rebuild, so this adds up every repair's Event.
show_traffic() {
  kubectl get events --field-selector reason=RepairCompleted --output json | jq --exit-status --raw-output '
    def mib: . / 104857.6 | round / 10;
    [.items[].message | sub(".*: "; "") | [scan("[0-9]+") | tonumber]] | select(length > 0) | transpose | map(add)
    | . as [$rebuilt, $read, $reedSolomon] | "",
      "Rebuilt:                  \($rebuilt | mib) MiB",
      "Read from the others:     \($read | mib) MiB",
      "Reed-Solomon would read:  \($reedSolomon | mib) MiB",
      "Saved:                    \(100 - 100 * $read / $reedSolomon | round)%"' | grep ''
}

# shellcheck disable=SC2016 # The pod's shell expands these.
write_file() {
  local checksum
  checksum=$(in_pod 'head -c "$2" /dev/urandom | tee "$1" | sha256sum; sync --file-system .' - "$1" "$2")
  files+=("$1")
  checksums+="${checksum%% *}  $1"$'\n'
  echo "${checksum%% *}  $1"
}

# Direct I/O goes past the page cache, so the bytes really come from the shards.
# shellcheck disable=SC2016 # The pod's shell expands these.
read_checksums() {
  in_pod 'for file; do dd if="$file" iflag=direct,noatime bs=4M status=none | sha256sum | sed "s/-/$file/"; done' - "${files[@]}"
}

power_off_shard() {
  local node
  node=$(volume ".status.shards[$1].node")
  nodes_off+=("$node")
  show hack/cluster.sh power-off "$node"
  await 180 "shard $1 to be missed" volume ".status.shards[$1].state == \"Unreachable\""
}

trap clean_up EXIT
trap 'exit 130' INT TERM HUP
kubectl create namespace "$namespace" >/dev/null

step "Ask for a volume of six shards, any four of which hold all the data"
show cat "$sample"
show kubectl apply -f "$sample"
show kubectl wait --for=condition=Ready ecvolume/data --timeout=3m
show kubectl get ecvolumes
show_shards

step "Start a pod on the volume's PVC, and write a file of 64 MiB"
show kubectl apply -f hack/demo.yaml
show kubectl wait --for=condition=Ready pod/app --timeout=3m
write_file first.bin 64M

step "Destroy shard 2's disk, and delete its PV"
shard=$(volume '.status.shards[2].name')
node=$(volume '.status.shards[2].node')
disk=$(kubectl get pvc "$shard" --output 'jsonpath={.spec.volumeName}')
show hack/cluster.sh exec "$node" rm -r "/var/lib/disks/${disk:?}"
show kubectl delete pod "$shard" --now
show kubectl delete pv "$disk" --wait=false

step "The operator makes a replacement, and a Job rebuilds the shard on it"
await 180 "the repair Job" kubectl get job data-repair
show kubectl get jobs
await 180 "the repair" volume '.status.shards[2] | .incarnation == 2 and .state == "Healthy"'
show kubectl wait --for=condition=Redundant ecvolume/data --timeout=3m
show kubectl events --for ecvolume/data
await 60 "the repair's Event" show_traffic
show_traffic

step "Cut the power to shard 0's node. The pod carries on, and writes a second file"
power_off_shard 0
write_file second.bin 8M

step "Cut the power to shard 1's node too. Four shards are left, the rebuilt one among them"
power_off_shard 1
show_shards

step "Read the files back"
found=$(read_checksums)
echo "$found"
[ "$found"$'\n' = "$checksums" ] || die "the files are not what was written"
show kubectl get pod app
[ "$(kubectl get pod app --output 'jsonpath={.status.containerStatuses[0].restartCount}')" = 0 ] || die "the pod restarted"

step "The checksums match, and the pod ran throughout"
