#!/usr/bin/env bash
# Builds pinned tools on first use and prints the directory that holds them.
#
# usage: hack/tool.sh MODULE NAME...     MODULE is a directory under hack/tools
#
# A NAME that ends in .test is the test binary of the module's own package of that name.
# The binaries live in the user's cache, keyed by the module's pins, so a fresh clone finds them.
set -euo pipefail

[ $# -ge 2 ] || { echo "usage: $0 MODULE NAME..." >&2; exit 2; }
module=$1
shift
cd "$(dirname "$0")/tools/$module"

pins=$(cat go.mod go.sum | sha256sum | cut -c1-12)
bin=${XDG_CACHE_HOME:-$HOME/.cache}/ecvolume/tools/$module-$pins
mkdir -p "$bin"

package_of() {
  case $1 in
    etcd) echo go.etcd.io/etcd/server/v3 ;;
    *.test) echo "./${1%.test}" ;;
    *) go list tool | grep -E "/$1(/v[0-9]+)?\$" || { echo "$0: $module pins no tool named $1" >&2; return 1; } ;;
  esac
}

flags=()
# Without inlining and debug data a cold build takes two thirds of the time. Helm shares most of kubectl's.
[[ $module != @(kubernetes|helm) ]] || flags=(-tags no_btrfs -gcflags 'all=-l -dwarf=false')
if [ "$module" = kubernetes ]; then
  version=$(awk '$1 == "k8s.io/kubernetes" {print $2}' go.mod)
  IFS=. read -r major minor _ <<<"${version#v}"
  stamp="-s -w"
  for package in k8s.io/component-base/version k8s.io/client-go/pkg/version; do
    stamp+=" -X $package.gitVersion=$version -X $package.gitMajor=$major -X $package.gitMinor=$minor"
  done
  flags+=(-ldflags "$stamp")
fi

for name; do
  [ ! -x "$bin/$name" ] || continue
  echo "Building $name (once; it is kept in $bin)" >&2
  package=$(package_of "$name")
  build=(build)
  [[ $name != *.test ]] || build=(test -c -vet=off)
  CGO_ENABLED=0 GOGC=400 go "${build[@]}" "${flags[@]}" -o "$bin/$name.$$" "$package"
  mv "$bin/$name.$$" "$bin/$name"
done
echo "$bin"
