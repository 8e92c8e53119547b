# shellcheck shell=bash disable=SC2034 # The scripts that source this file use its variables.
# What the scripts in hack/ share.
set -euo pipefail

hack=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
repo=$(dirname "$hack")
cache=${XDG_CACHE_HOME:-$HOME/.cache}/ecvolume
PATH=$PATH:/usr/sbin:/sbin

say() { echo "$*" >&2; }
die() { say "error: $*"; exit 1; }

# usage prints the comment at the top of the running script.
usage() { sed -n '2,/^[^#]/s/^# \{0,1\}//p' "$0" >&2; exit 2; }

as_root() {
  if [ "$EUID" = 0 ]; then "$@"; else sudo "$@"; fi
}

# await SECONDS WHAT COMMAND... repeats COMMAND until it succeeds.
await() {
  local deadline=$((SECONDS + $1)) what=$2 output
  shift 2
  until output=$("$@" 2>&1); do
    [ "$SECONDS" -lt "$deadline" ] || die "gave up waiting for $what${output:+: $output}"
    sleep 0.5
  done
}

# in_parallel COMMAND ITEM... runs COMMAND once for each ITEM, and fails if any run does.
in_parallel() {
  local command=$1 item pid pids=() status=0
  shift
  for item; do
    "$command" "$item" &
    pids+=($!)
  done
  for pid in "${pids[@]}"; do wait "$pid" || status=1; done
  return "$status"
}

check_image_name() { [[ $1 =~ ^[a-zA-Z0-9][a-zA-Z0-9._:/@-]*$ ]] || die "\"$1\" is not an image name"; }

docker_answers() { docker info >/dev/null 2>&1; }

# need COMMAND_OR_FILE:PACKAGE... installs the Debian packages of whatever is missing.
need() {
  local pair what missing=()
  for pair; do
    what=${pair%:*}
    command -v "$what" >/dev/null || [ -e "$what" ] || missing+=("${pair##*:}")
  done
  [ ${#missing[@]} -gt 0 ] || return 0
  command -v apt-get >/dev/null || die "please install these (named as in Debian): ${missing[*]}"
  say "Installing ${missing[*]}"
  as_root apt-get update -qq
  as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends \
    -o DPkg::Lock::Timeout=300 "${missing[@]}" >/dev/null
}

# The cluster that CLUSTER_NAME names. Its kubeconfig is a file of its own.
use_cluster() {
  export CLUSTER_NAME=${CLUSTER_NAME:-ecvolume}
  [[ $CLUSTER_NAME =~ ^[a-z][a-z0-9-]{0,23}$ ]] ||
    die "CLUSTER_NAME must be at most 24 lower-case letters, digits and dashes, and start with a letter"
  state=$cache/clusters/$CLUSTER_NAME
  tools=$("$hack/tool.sh" kubernetes kubectl)
  export KUBECONFIG=$state/kubeconfig KUBECACHEDIR=$state/kubectl-cache PATH=$tools:$PATH
}
