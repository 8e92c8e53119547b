#!/usr/bin/env bash
# Builds the images, loads them into the test cluster and installs or updates ecvolume there.
#
# usage: hack/deploy.sh [--no-images]
#
# IMAGE_ARCHIVE   an archive of an image tagged ecvolume:dev, to use instead of building one
# shellcheck source=hack/lib.sh
source "$(dirname "$0")/lib.sh"
[[ $* == @(|--no-images) ]] || usage
use_cluster
"$hack/cluster.sh" running || die "cluster $CLUSTER_NAME is not up"

load() {
  "$hack/image.sh" "$1" "$state/image.tar"
  "$hack/cluster.sh" load "$state/image.tar" "${@:2}"
  rm "$state/image.tar"
}

if [ $# = 0 ]; then
  say "Building and loading the images"
  if [ -n "${IMAGE_ARCHIVE:-}" ]; then "$hack/cluster.sh" load "$IMAGE_ARCHIVE"; else load ecvolume; fi
  load ecvolume-workload
  for sidecar in csi-provisioner csi-resizer csi-snapshotter snapshot-controller; do load "$sidecar" "$CLUSTER_NAME-control-plane"; done
fi

say "Deploying the operator"
workloads() { kubectl --namespace ecvolume-system get deployments,daemonsets --output name; }
earlier=$(workloads)
kubectl apply --server-side --force-conflicts --kustomize "$hack/deploy" >/dev/null
# The tag stays the same, so pods that were already there still run the last image.
for workload in $earlier; do kubectl --namespace ecvolume-system rollout restart "$workload" >/dev/null; done
for workload in $(workloads); do
  kubectl --namespace ecvolume-system rollout status --timeout 5m "$workload" >/dev/null
done

# These come last, which shows that ecvolume starts without them and finds them later.
module_dir() { go mod download -C "$hack/tools/kubernetes" -json "github.com/kubernetes-csi/external-snapshotter/$1" | jq -r .Dir; }
crds=$(module_dir client/v8)/config/crd
for crd in "$crds"/snapshot.storage.k8s.io_*.yaml; do kubectl apply --server-side --filename "$crd" >/dev/null; done
kubectl wait --for condition=Established crd --all >/dev/null
kubectl apply --server-side --filename "$(module_dir v8)/deploy/kubernetes/snapshot-controller/rbac-snapshot-controller.yaml" \
  --filename "$hack/cluster/snapshot-controller.yaml" >/dev/null
