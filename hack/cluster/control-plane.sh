#!/usr/bin/env bash
# The first process of the built-in cluster: its network, and its control plane.
#
# usage: control-plane.sh STATE     as root, in new PID, mount and network namespaces
set -euo pipefail
# shellcheck source=hack/cluster/cgroups.sh
source "$(dirname "$0")/cgroups.sh"
state=$1
cd "$state"

# /proc is still the host's, so this is the PID by which the host knows us.
read -ra stat </proc/self/stat
mount -t proc proc /proc
mount -t tmpfs tmpfs /run
cgroup=ecvolume-$(basename "$state")
make_cgroup "$cgroup"
# By default all the pods together would get no more of a busy host than one process does.
for weight in "cpu/$cgroup/cpu.shares=8192" "$cgroup/cpu.weight=800"; do
  [ ! -e "/sys/fs/cgroup/${weight%=*}" ] || echo "${weight#*=}" >"/sys/fs/cgroup/${weight%=*}"
done

# Node i has the address 10.200.0.(10+i) and the pods 10.244.i.0/24. The bridge routes between them.
ip link set lo up
ip link add nodes address 02:00:00:00:01:00 type bridge
ip address add 10.200.0.1/24 dev nodes
ip link set nodes up
echo 1 >/proc/sys/net/ipv4/ip_forward
for interface in all nodes; do echo 0 >"/proc/sys/net/ipv4/conf/$interface/send_redirects"; done
echo "${stat[0]} ${stat[21]}" >init.pid

start() { "$@" &>"log/$1.log" & }

start socat "UNIX-LISTEN:api.sock,fork,backlog=128,user=$(stat -c %u .)" TCP:10.200.0.1:6443,nodelay
start etcd --data-dir etcd --unsafe-no-fsync --log-level warn
start kube-apiserver --etcd-servers http://127.0.0.1:2379 --advertise-address 10.200.0.1 \
  --service-cluster-ip-range 10.96.0.0/16 --allow-privileged --authorization-mode RBAC \
  --feature-gates CSIVolumeHealth=true \
  --client-ca-file pki/ca.crt --tls-cert-file pki/admin.crt --tls-private-key-file pki/admin.key \
  --kubelet-client-certificate pki/admin.crt --kubelet-client-key pki/admin.key \
  --kubelet-preferred-address-types InternalIP --service-account-issuer https://kubernetes.default.svc \
  --service-account-key-file pki/service-accounts.key --service-account-signing-key-file pki/service-accounts.key
until kubectl --kubeconfig inner-kubeconfig get --raw /readyz &>/dev/null; do sleep 0.5; done
start kube-controller-manager --kubeconfig inner-kubeconfig --leader-elect=false --secure-port 0 \
  --root-ca-file pki/ca.crt --service-account-private-key-file pki/service-accounts.key \
  --flex-volume-plugin-dir /run/flex-volumes --kube-api-qps 200 --kube-api-burst 300 \
  --node-monitor-grace-period 20s --node-monitor-period 2s --pvclaimbinder-sync-period 5s
start kube-scheduler --kubeconfig inner-kubeconfig --leader-elect=false --secure-port 0
wait
