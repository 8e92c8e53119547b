# shellcheck shell=bash disable=SC2154 # hack/cluster.sh sets state, tools and nodes.
# The built-in cluster, seen from the host.
#
# All of it lives in one set of PID, mount and network namespaces with no route out, so killing the
# first process there leaves only cgroups and the state directory. Each node is a set nested in that
# one. The API server is reached through a Unix socket, relayed to a port on the host's loopback.

# shellcheck source=hack/cluster/cgroups.sh
source "$hack/cluster/cgroups.sh"

# A PID alone may have been given to another process since, so its start time is kept with it.
started_at() { sed 's/.*) //' "/proc/$1/stat" 2>/dev/null | awk '$1 != "Z" {print $20}'; }
remember() { echo "$2 $(started_at "$2")" >"$state/$1.pid"; }
recall() {
  local pid start
  [ -e "$state/$1.pid" ] && read -r pid start <"$state/$1.pid" &&
    [ -n "$start" ] && [ "$(started_at "$pid")" = "$start" ] && echo "$pid"
}
gone() { ! recall "$1"; }

inside() { as_root nsenter --target "$(recall init)" --mount --net --pid "$@"; }

make_credentials() {
  local key=(-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 365)
  mkdir "$state/pki"
  (
    cd "$state/pki" || exit
    openssl req -x509 "${key[@]}" -subj /CN=ca -keyout ca.key -out ca.crt
    openssl req -x509 "${key[@]}" -subj /CN=admin/O=system:masters -keyout admin.key -out admin.crt \
      -CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE \
      -addext subjectAltName=IP:127.0.0.1,IP:10.200.0.1,IP:10.96.0.1
    openssl genrsa -out service-accounts.key 2048
  ) 2>"$state/log/openssl.log" || die "openssl failed: $(cat "$state/log/openssl.log")"
}

# kubeconfig ADDRESS
kubeconfig() {
  jq -n --arg server "https://$1" --arg pki "$state/pki" --arg name "$CLUSTER_NAME" '{
    apiVersion: "v1", kind: "Config", "current-context": $name,
    clusters: [{$name, cluster: {$server, "certificate-authority": "\($pki)/ca.crt"}}],
    users: [{$name, user: {"client-certificate": "\($pki)/admin.crt", "client-key": "\($pki)/admin.key"}}],
    contexts: [{$name, context: {cluster: $name, user: $name}}]}'
}

relay_api() {
  local pid
  # The socket's path is relative because the absolute one may be too long for a socket.
  (cd "$state" && exec setsid socat TCP-LISTEN:0,bind=127.0.0.1,fork,nodelay,backlog=128 UNIX-CONNECT:api.sock) \
    </dev/null &>"$state/log/relay.log" &
  pid=$!
  remember relay "$pid"
  await 30 "the API relay" listening_address "$pid"
  kubeconfig "$(listening_address "$pid")" >"$KUBECONFIG"
}

listening_address() { ss -Hltnp | awk -v owner="pid=$1," 'index($0, owner) {print $4; found = 1} END {exit !found}'; }

provider_up() {
  [ "$(uname)" = Linux ] || die "the built-in cluster needs Linux; start Docker to use kind"
  as_root true || die "the built-in cluster needs root; start Docker to use kind"
  need runc:runc /usr/lib/cni/ptp:containernetworking-plugins ip:iproute2 nft:nftables openssl:openssl socat:socat
  "$hack/tool.sh" kubernetes etcd kube-apiserver kube-controller-manager kube-scheduler kubelet kube-proxy \
    containerd containerd-shim-runc-v2 ctr >/dev/null
  mkdir "$state/log"
  "$hack/image.sh" pause "$state/pause.tar"
  make_credentials
  kubeconfig 10.200.0.1:6443 >"$state/inner-kubeconfig"

  as_root setsid --fork env PATH="$PATH" unshare --net --mount --pid --fork --kill-child \
    "$hack/cluster/control-plane.sh" "$state" </dev/null &>"$state/log/init.log"
  await 30 "the control plane to start (see $state/log)" test -s "$state/init.pid"
  relay_api
  await 180 "the API server" kubectl get --raw /readyz
  provider_power_on "${nodes[@]}"
}

provider_running() { recall init >/dev/null; }

provider_down() {
  local pid
  if pid=$(recall init); then
    # Nodes go first, since that frees whatever waits on their FUSE mounts.
    provider_power_off "${nodes[@]}" || true
    as_root kill -KILL "$pid"
    await 60 "the cluster's processes to end" gone init
  fi
  if pid=$(recall relay); then kill -- "-$pid"; fi
  remove_cgroups "ecvolume-$CLUSTER_NAME"
  as_root rm -rf --one-file-system "$state/node" "$state/etcd"
}

on_node() { inside env PATH="$PATH" "$hack/cluster/node.sh" "$state" "$@"; }
power_on() { on_node "$1" power-on </dev/null; }
power_off() { on_node "$1" power-off </dev/null; }

provider_power_on() { in_parallel power_on "$@"; }
provider_power_off() { in_parallel power_off "$@"; }
provider_exec() { on_node "$1" exec "${@:2}"; }
