#!/usr/bin/env bash
# Prints the path of a kube-apiserver of the oldest Kubernetes that ecvolume supports. It is fetched once, with micromamba.
#
# usage: hack/oldest-apiserver.sh
#
# KUBERNETES_DIR   a directory with a kube-apiserver of any version, to use instead
# shellcheck source=hack/lib.sh
source "$(dirname "$0")/lib.sh"
[ $# = 0 ] || usage

oldest=$(sed -n 's/^kubeVersion: ">=\([0-9]*\.[0-9]*\)\..*/\1/p' "$hack/chart/Chart.yaml")
prefix=$cache/tools/kubernetes-server-$oldest
directory=${KUBERNETES_DIR:-$prefix/bin}
if [ -z "${KUBERNETES_DIR:-}" ] && [ ! -x "$directory/kube-apiserver" ]; then
  command -v micromamba >/dev/null ||
    die "install micromamba, or set KUBERNETES_DIR to a directory with the kube-apiserver of Kubernetes $oldest"
  micromamba create --quiet --yes --prefix "$prefix" --override-channels --channel conda-forge "kubernetes-server=$oldest" >&2
fi
[ -x "$directory/kube-apiserver" ] || die "$directory has no kube-apiserver"
"$directory/kube-apiserver" --version >&2
realpath "$directory/kube-apiserver"
