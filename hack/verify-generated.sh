#!/usr/bin/env bash
# Fails if `make manifests generate` would change anything. It works on a copy of the tree.
#
# usage: hack/verify-generated.sh
# shellcheck source=hack/lib.sh
source "$(dirname "$0")/lib.sh"

# Go's build cache is keyed by directory, so the copy is always made in the same place.
copy=$cache/verify-generated
rm -rf "$copy"
mkdir -p "$copy"
trap 'rm -rf "$copy"' EXIT

cd "$repo"
git ls-files -z --cached --others --exclude-standard | tar --null --ignore-failed-read -T - -c | tar -C "$copy" -x
cd "$copy"
git init --quiet
git add --all
make --no-print-directory manifests generate
git add --intent-to-add --all
git --no-pager diff --stat --exit-code || die "these generated files are stale: run make manifests generate"
