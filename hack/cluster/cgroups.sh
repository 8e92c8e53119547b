# shellcheck shell=bash
# The cgroups under which the built-in cluster's kubelets put their pods, on cgroup v1 and v2.

hierarchies() {
  if [ -e /sys/fs/cgroup/cgroup.controllers ]; then
    echo /sys/fs/cgroup
  else
    find /sys/fs/cgroup -mindepth 1 -maxdepth 1 -type d
  fi
}

# make_cgroup PATH makes one level, able to use all that its parent has.
make_cgroup() {
  local hierarchy group parent controller
  for hierarchy in $(hierarchies); do
    group=$hierarchy/$1
    parent=$(dirname "$group")
    mkdir -p "$group"
    if [ "$hierarchy" = /sys/fs/cgroup ]; then
      for controller in cpu cpuset hugetlb io memory pids; do
        ! grep -qw "$controller" "$parent/cgroup.controllers" || echo "+$controller" >"$parent/cgroup.subtree_control"
      done
    elif [ -e "$group/cpuset.cpus" ]; then
      cat "$parent/cpuset.cpus" >"$group/cpuset.cpus"
      cat "$parent/cpuset.mems" >"$group/cpuset.mems"
    fi
  done
}

remove_cgroups() {
  local hierarchy
  for hierarchy in $(hierarchies); do
    [ ! -d "$hierarchy/$1" ] || await 60 "cgroup $1 to empty" as_root find "$hierarchy/$1" -depth -type d -delete
  done
}
