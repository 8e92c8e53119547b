#!/usr/bin/env bash
# Writes an image for the test clusters as an archive. It needs no registry.
#
# usage: hack/image.sh NAME FILE
#
#   ecvolume                       the Dockerfile's packages, and the programs as built on this machine
#   ecvolume-workload              a shell, sqlite3, fstrim and the end-to-end suite's writer
#   ecvolume-postgres              a stand-in for the postgres image
#   pause                          the built-in cluster's sandbox
#   suite-agnhost, suite-shell     stand-ins for the images of Kubernetes' storage suite, under their names and tags
#   ecvolume-s3                    an S3 server
#   csi-provisioner, csi-resizer, csi-snapshotter, snapshot-controller
#                                  Kubernetes' own, under their upstream names and tags; the others are NAME:dev
# shellcheck source=hack/lib.sh
source "$(dirname "$0")/lib.sh"
[ $# = 2 ] || usage
name=$1 archive=$2
need jq:jq openssl:openssl

export CGO_ENABLED=0 GOOS=linux
arch=$(go env GOARCH)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
bin=$work/root/usr/local/bin
mkdir -p "$bin" "$work/image" "$cache/layers"
layers=()

# debian_root FILE PACKAGE...
debian_root() {
  local file=$1 container sources=() source
  shift
  if docker_answers && docker pull --quiet debian:bookworm-slim &>/dev/null; then
    container=$(docker create debian:bookworm-slim sh -c \
      'apt-get update && apt-get install -y --no-install-recommends "$@" && rm -r /var/lib/apt/lists' - "$@")
    docker start --attach "$container" >/dev/null
    docker export "$container" >"$file"
    docker rm "$container" >/dev/null
    return
  fi
  need mmdebstrap:mmdebstrap /usr/share/keyrings/debian-archive-keyring.gpg:debian-archive-keyring
  # This machine's own mirror is the one most likely to answer.
  source=/etc/apt/sources.list.d/debian.sources
  ! grep -qsw bookworm "$source" || sources=("$source")
  as_root mmdebstrap --quiet --variant=essential --include="$*" \
    --dpkgopt='path-exclude=/usr/share/'{doc,info,locale,man}'/*' --dpkgopt='path-exclude=/usr/lib/*/gconv/*' \
    bookworm - "${sources[@]}" >"$file"
}

# debian PACKAGE... adds a Debian system as a layer. It is made once and kept.
debian() {
  local layer
  layer=$cache/layers/$(IFS=+; echo "bookworm-$arch-$*").tar
  if [ ! -e "$layer" ]; then
    say "Making a Debian system with $* (once; it is kept in $cache/layers)"
    debian_root "$work/debian.tar" "$@"
    mv "$work/debian.tar" "$layer.$$"
    mv "$layer.$$" "$layer"
  fi
  ln -s "$layer" "$work/image/debian.tar"
  layers+=(debian.tar)
}

# build PACKAGE... adds Go programs. They are kept in bin/, so that one that is current is not linked again.
build() {
  local package
  (cd "$repo" && go build -ldflags '-s -w' -buildvcs=false -o bin/image/ "$@")
  for package; do cp "$repo/bin/image/${package##*/}" "$bin"; done
}

# suite_tags NAME... prints what the storage suite calls those images.
suite_tags() {
  local source image
  source=$(go list -C "$hack/tools/kubernetes" -m -f '{{.Dir}}' k8s.io/kubernetes)/test/utils/image/manifest.go
  for image; do sed -n "s#.*\(PromoterE2e\|Gc\)Registry, \"${image##*/}\", \"\(.*\)\"}.*#registry.k8s.io/$image:\2#p" "$source"; done
}

tag=docker.io/library/$name:dev user=0 entrypoint=() arguments='[]'
case $name in
  ecvolume)
    read -ra packages < <(sed -n 's/^ARG PACKAGES="\(.*\)"$/\1/p' "$repo/Dockerfile")
    debian "${packages[@]}"
    build ./cmd/ecvolume ./cmd/ecvolume-operator
    user=65532:65532
    ;;
  ecvolume-workload)
    debian mount procps sqlite3
    build ./test/e2e/writer/cmd/writer
    ;;
  ecvolume-postgres)
    debian postgresql
    cp "$hack/cluster/postgres-entrypoint.sh" "$bin"
    entrypoint=(/usr/local/bin/postgres-entrypoint.sh)
    ;;
  ecvolume-s3)
    cp "$("$hack/tool.sh" s3 versitygw)/versitygw" "$bin"
    entrypoint=(/usr/local/bin/versitygw)
    ;;
  csi-provisioner | csi-resizer | csi-snapshotter | snapshot-controller)
    cp "$("$hack/tool.sh" kubernetes "$name")/$name" "$bin"
    entrypoint=("/usr/local/bin/$name")
    module=${name/snapshot-controller/csi-snapshotter}
    tag=registry.k8s.io/sig-storage/$name:$(awk -v module="/external-${module#csi-}/v" \
      'index($1, module) && $2 {print $2}' "$hack/tools/kubernetes/go.mod")
    ;;
  suite-agnhost | suite-shell)
    debian mount procps sqlite3
    cp "$("$hack/tool.sh" kubernetes agnhost)/agnhost" "$bin"
    ln -s usr/local/bin/agnhost "$work/root/agnhost"
    # The suite writes for BusyBox's shell, which knows more than dash does.
    mkdir "$work/root/usr/bin"
    ln -s bash "$work/root/usr/bin/sh"
    if [ "$name" = suite-agnhost ]; then
      tag=$(suite_tags e2e-test-images/agnhost) entrypoint=(/agnhost) arguments='["pause"]'
    else
      tag=$(suite_tags e2e-test-images/{busybox,nginx,glibc-dns-testing} pause) arguments='["/agnhost", "pause"]'
    fi
    ;;
  pause)
    build ./hack/cluster/pause
    entrypoint=(/usr/local/bin/pause)
    ;;
  *) usage ;;
esac

chmod -R a+rX "$work/root"
cd "$work/image"
tar -C "$work/root" -cf programs.tar .
layers+=(programs.tar)
for layer in "${layers[@]}"; do openssl dgst -sha256 -r "$layer"; done |
  jq -Rn --arg architecture "$arch" --arg User "$user" --argjson Cmd "$arguments" '{$architecture, os: "linux",
    config: {$User, $Cmd, Entrypoint: $ARGS.positional, Env: ["PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"]},
    rootfs: {type: "layers", diff_ids: [inputs | "sha256:" + .[:64]]}}' --args "${entrypoint[@]}" >config.json
jq -n --arg tag "$tag" '[{Config: "config.json", RepoTags: ($tag | split("\n")), Layers: $ARGS.positional}]' \
  --args "${layers[@]}" >manifest.json
cd "$OLDPWD"
tar -C "$work/image" -chf "$archive" manifest.json config.json "${layers[@]}"
