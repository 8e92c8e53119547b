#!/usr/bin/env bash
# Prints everything in config/default as one manifest that runs IMAGE.
#
# usage: hack/manifests.sh IMAGE
# shellcheck source=hack/lib.sh
source "$(dirname "$0")/lib.sh"
[ $# = 1 ] || usage
check_image_name "$1"

"$("$hack/tool.sh" kubernetes kubectl)/kubectl" kustomize "$repo/config/default" | sed "s|ecvolume:dev\$|$1|"
