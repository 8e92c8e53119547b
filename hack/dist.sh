#!/usr/bin/env bash
# Fills dist/ with what a release holds: the programs, install.yaml, the Helm chart and their checksums.
#
# usage: hack/dist.sh IMAGE
# shellcheck source=hack/lib.sh
source "$(dirname "$0")/lib.sh"
[ $# = 1 ] || usage
cd "$repo"

# build OS ARCH PACKAGE...
build() {
  say "Building for $1/$2"
  CGO_ENABLED=0 GOOS=$1 GOARCH=$2 go build -trimpath -ldflags '-s -w' -o "dist/$1-$2/" "${@:3}"
}

rm -rf dist
mkdir dist
hack/manifests.sh "$1" >dist/install.yaml
hack/chart.sh "$1" dist/chart
for arch in amd64 arm64; do
  build linux "$arch" ./cmd/...
  build darwin "$arch" ./cmd/kubectl-ecvolume
done
cd dist
checksums=$(find . -type f | sort | xargs sha256sum)
echo "$checksums" >SHA256SUMS
