#!/bin/busybox sh
# shellcheck shell=dash
# The first process of hack/vm.sh's guest.
set -e

# A driver for hardware that the guest lacks refuses to load. One that is needed is missed soon enough.
for module in /modules/*; do busybox insmod "$module" 2>/dev/null || true; done
busybox mount -t 9p -o ro,trans=virtio,cache=loose,msize=512000 host /host
for fs in proc:proc sysfs:sys devtmpfs:dev cgroup2:sys/fs/cgroup tmpfs:run; do busybox mount -t "${fs%:*}" none "/host/${fs#*:}"; done
busybox mkdir -m 1777 /host/run/job /host/run/tmp /host/dev/shm
busybox mount -t tmpfs none /host/dev/shm
busybox mount -t 9p -o trans=virtio,cache=none,msize=512000 job /host/run/job
busybox ln -s /proc/self/fd /host/dev/fd
busybox ip link set lo up

export PATH=/usr/sbin:/usr/bin:/sbin:/bin TMPDIR=/run/tmp
# shellcheck disable=SC2016 # The second shell expands it.
exec busybox switch_root /host /bin/bash -c '
  mount --make-rshared /
  cd /run/job && bash .command
  echo $? >.status
  echo o >/proc/sysrq-trigger
  while :; do :; done' # the power goes off a moment later, and by then no program can be loaded
