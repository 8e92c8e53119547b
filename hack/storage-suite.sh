#!/usr/bin/env bash
# Runs Kubernetes' own test suite for CSI drivers, of the pinned version, on the test cluster.
#
# usage: hack/storage-suite.sh build               only builds it, and needs no cluster
#        hack/storage-suite.sh run [GINKGO FLAG...]
#
# FOCUS   a regular expression that the specs' names must match
# shellcheck source=hack/lib.sh
source "$(dirname "$0")/lib.sh"
[[ ${1:-} = @(build|run) ]] || usage

bin=$("$hack/tool.sh" kubernetes storagesuite.test ginkgo agnhost)
[ "$1" = run ] || exit 0

use_cluster
for image in suite-agnhost suite-shell; do
  "$hack/image.sh" "$image" "$state/suite.tar"
  "$hack/cluster.sh" load "$state/suite.tar"
done
rm "$state/suite.tar"

# Each spec uses up disks.
while sleep 20; do "$hack/cluster.sh" add-disks || true; done &>/dev/null &
supplier=$!
trap 'kill "$supplier"' EXIT

# run_specs FILE_SYSTEM [GINKGO FLAG...] runs specs with that default file system.
run_specs() {
  sed "s/FILE_SYSTEM/$1/" "$hack/storage-suite/class.yaml" >"$state/class.yaml"
  sed "s|CLASS|$state/class.yaml|" "$hack/storage-suite/driver.yaml" >"$state/driver.yaml"
  "$bin/ginkgo" --silence-skips --timeout 3h \
    --label-filter 'Feature: isSubsetOf {VolumeSnapshotDataSource, VolumeSourceXFS} && !Disruptive && !Serial' "${@:2}" \
    "$bin/storagesuite.test" -- -kubeconfig "$KUBECONFIG" -storage.testdriver "$state/driver.yaml"
}

# A mounted ext4 grows only with CAP_SYS_RESOURCE, which a machine that is itself a container may withhold.
sys_resource=24 growing='default fs.*(expansion of pvcs created for ephemeral|while pod is using it)'
if ((0x$(awk '$1 == "CapBnd:" {print $2}' /proc/self/status) >> sys_resource & 1)); then
  run_specs ext4 --fail-on-empty --focus "External.Storage.*(${FOCUS:-})" "${@:2}"
else
  say "This machine withholds CAP_SYS_RESOURCE, so the specs that grow a mounted volume run last, on xfs, whatever FOCUS is."
  status=0
  run_specs ext4 --fail-on-empty --focus "External.Storage.*(${FOCUS:-})" --skip "$growing" "${@:2}" || status=$?
  run_specs xfs --fail-on-empty --focus "External.Storage.*$growing" "${@:2}"
  exit "$status"
fi
