#!/usr/bin/env bash
# Prints everything in config/default as one manifest that runs IMAGE.
#
# usage: hack/manifests.sh IMAGE
#
# KUBELET_DIR   the kubelet's directory on the nodes, if it is not /var/lib/kubelet
# shellcheck source=hack/lib.sh
source "$(dirname "$0")/lib.sh"
[ $# = 1 ] || usage
check_image_name "$1"
kubelet_dir=${KUBELET_DIR:-/var/lib/kubelet}
[[ $kubelet_dir =~ ^(/[a-zA-Z0-9._-]+)+/?$ ]] ||
  die "KUBELET_DIR must be an absolute path of letters, digits, dots, dashes and underscores, not \"$kubelet_dir\""

"$("$hack/tool.sh" kubernetes kubectl)/kubectl" kustomize "$repo/config/default" |
  sed -e "s|ecvolume:dev\$|$1|" -e "s|/var/lib/kubelet\$|${kubelet_dir%/}|"
