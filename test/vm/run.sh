#!/usr/bin/env bash
# Runs the tests of this directory, each in an emulated machine of its own with blank disks.
#
# usage: test/vm/run.sh [Growth|CgroupMemory|GuestMemory|PowerCut|EngineKills|ShardsGone|Handover]...     all by default
# shellcheck source=hack/lib.sh
source "$(dirname "$0")/../../hack/lib.sh"
[ $# -gt 0 ] || set -- Growth CgroupMemory GuestMemory PowerCut EngineKills ShardsGone Handover
for name; do [[ $name = @(Growth|CgroupMemory|PowerCut|GuestMemory|EngineKills|ShardsGone|Handover) ]] || usage; done

need mkfs.ext4:e2fsprogs /usr/lib/postgresql:postgresql fio:fio pgrep:procps
mkdir -p "$cache/vm"
work=$(mktemp -d "$cache/vm/test.XXXXXX")
trap 'rm -rf "$work"' EXIT

cd "$repo"
export CGO_ENABLED=0 VM_DISKS='shard0 shard1 shard2'
go build -o "$work/bin/" ./cmd/ecvolume ./cmd/ecvolume-operator
go test -c -vet=off -tags vm -o "$work/bin/vm.test" ./test/vm
go test -c -vet=off -tags root -o "$work/bin/" ./internal/frontend/blockdev ./internal/kube/csi/keeper

boot() { "$hack/vm.sh" "$work/job" "$work/bin/vm.test" -test.v -test.run "^Test$1\$"; }

for name; do
  rm -rf "$work/job" && mkdir "$work/job"
  for disk in $VM_DISKS; do
    truncate --size 4G "$work/job/$disk"
    mkfs.ext4 -q -E lazy_itable_init=0 "$work/job/$disk"
  done
  case $name in
    PowerCut)
      status=0
      boot BeforePowerCut || status=$?
      [ "$status" = 125 ] || die "the guest ended with status $status, and not by losing its power"
      boot AfterPowerCut
      ;;
    Handover)
      # shellcheck disable=SC2016 # The guest's shell expands it.
      "$hack/vm.sh" "$work/job" env TMPDIR=/run sh -c '"$0/blockdev.test" -test.v && "$0/keeper.test"' "$work/bin"
      ;;
    GuestMemory) VM_MEMORY=320 boot "$name" ;;
    *) boot "$name" ;;
  esac
done
say "Passed: $*"
