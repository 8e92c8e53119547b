# shellcheck shell=bash disable=SC2154 # hack/cluster.sh sets state and nodes.
# The cluster on kind. KIND_NODE_IMAGE overrides kind's own node image.

kind() { "$("$hack/tool.sh" kubernetes kind)/kind" "$@" --name "$CLUSTER_NAME" --kubeconfig "$KUBECONFIG"; }

kind_config() {
  cat <<'YAML'
kind: Cluster
apiVersion: kind.x-k8s.io/v1alpha4
featureGates:
  CSIVolumeHealth: true
kubeadmConfigPatches:
  - |
    kind: ClusterConfiguration
    controllerManager:
      extraArgs:
        - {name: node-monitor-grace-period, value: 20s}
        - {name: node-monitor-period, value: 2s}
        - {name: pvclaimbinder-sync-period, value: 5s}
        - {name: kube-api-qps, value: "200"}
        - {name: leader-elect, value: "false"}
    scheduler:
      extraArgs:
        - {name: leader-elect, value: "false"}
  - |
    kind: KubeletConfiguration
    nodeLeaseDurationSeconds: 16
nodes:
  - role: control-plane
YAML
  printf '  - role: worker # %s\n' "${nodes[@]:1}"
}

provider_up() {
  docker_answers || die "kind needs a Docker engine, and none answers"
  if [ -n "$(docker ps --all --quiet --filter "label=io.x-k8s.kind.cluster=$CLUSTER_NAME")" ]; then
    rm "$state/provider" # It is not ours to remove.
    die "kind already has a cluster named $CLUSTER_NAME: delete it, or set another CLUSTER_NAME"
  fi
  kind_config >"$state/kind.yaml"
  kind create cluster --config "$state/kind.yaml" ${KIND_NODE_IMAGE:+--image "$KIND_NODE_IMAGE"}
  # Docker would restart a node that is meant to be off.
  docker update --restart no "${nodes[@]}" >/dev/null
  docker inspect --format '{{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}} {{.Config.Hostname}}' "${nodes[@]}" |
    sort -t . -k 3,3n -k 4,4n >"$state/addresses"
  kubectl annotate --overwrite storageclass standard storageclass.kubernetes.io/is-default-class=false >/dev/null
}

provider_down() {
  if docker_answers; then
    kind delete cluster --quiet
  else
    say "No Docker engine answers. If its containers remain, run: kind delete cluster --name $CLUSTER_NAME"
  fi
}

is_on() { [ "$(docker inspect --format '{{.State.Running}}' "$1" 2>/dev/null)" = true ]; }

provider_running() { is_on "${nodes[0]}"; }

provider_exec() { docker exec --interactive "$@"; }

provider_power_off() { docker stop -t 0 "$@" >/dev/null; }

# Docker hands out the lowest free address, so nodes that start in this order get their own back.
provider_power_on() {
  local node wanted
  while read -r _ node; do
    for wanted; do
      [ "$node" != "$wanted" ] || docker start "$node" >/dev/null
    done
  done <"$state/addresses"
}
