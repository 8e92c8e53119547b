#!/usr/bin/env bash
# Runs a command against a test cluster with ecvolume deployed, and removes the cluster afterwards.
# A cluster that was started with `hack/cluster.sh up` is used as it is, and stays.
#
# usage: hack/with-cluster.sh COMMAND [ARG...]
#
# CLUSTER   kind or local; by default kind where a Docker engine answers
# shellcheck source=hack/lib.sh
source "$(dirname "$0")/lib.sh"
[ $# -gt 0 ] || usage
use_cluster

# This file outlives a run that was killed outright, and tells the next one to clear up after it.
owner=$state.owner
if [ -e "$owner" ]; then
  ! ps -o args= -p "$(cat "$owner")" | grep -q with-cluster ||
    die "process $(cat "$owner") is using cluster $CLUSTER_NAME: wait for it, or set another CLUSTER_NAME"
  "$hack/cluster.sh" down
  rm "$owner"
fi

clean_up() {
  trap '' INT TERM HUP PIPE
  "$hack/cluster.sh" down
  rm "$owner"
}

if "$hack/cluster.sh" running; then
  export CLUSTER=${CLUSTER:-$(cat "$state/provider")}
else
  if [ -z "${CLUSTER:-}" ] && docker_answers; then export CLUSTER=kind; fi
  mkdir -p "$(dirname "$owner")"
  echo $$ >"$owner"
  trap clean_up EXIT
  trap 'exit 130' INT TERM HUP
fi
"$hack/cluster.sh" up
"$hack/deploy.sh"
"$@"
