#!/usr/bin/env bash
# Checks that `go install` of each program works from outside the checkout. It installs the last commit.
#
# usage: hack/verify-install.sh
# shellcheck source=hack/lib.sh
source "$(dirname "$0")/lib.sh"

module=$(go list -C "$repo" -m)
commit=$(git -C "$repo" rev-parse HEAD)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
git init --quiet --bare --initial-branch main origin
git -C "$repo" push --quiet "$work/origin" "$commit:refs/heads/main"

# Git is sent to the local copy in place of the module's home.
GIT_CONFIG_COUNT=2 GIT_CONFIG_KEY_0="url.file://$work/origin.insteadOf" GIT_CONFIG_VALUE_0="https://$module" \
  GIT_CONFIG_KEY_1=protocol.file.allow GIT_CONFIG_VALUE_1=always \
  GOPRIVATE=$module GOBIN=$work/bin CGO_ENABLED=0 go install "$module/cmd/...@$commit"
for program in "$repo"/cmd/*; do
  "bin/${program##*/}" --help >/dev/null
  say "${program##*/} installs and runs"
done
