#!/usr/bin/env bash
# Runs a command as root in an emulated machine with Debian's kernel, and exits with its status. It needs Debian on amd64.
#
# usage: hack/vm.sh DIR COMMAND [ARGUMENT...]
#
# The guest has cgroup v2, every capability, and no network but its loopback. It sees this machine's files read-only,
# except for /run. COMMAND starts in DIR, where a write has left the guest by the time that it returns.
# If the guest stops before COMMAND does, as after `echo b >/proc/sysrq-trigger`, the status is 125.
#
# VM_DISKS    names of raw images in DIR, which become /dev/vda and on
# VM_MEMORY   in MiB (1024)
# VM_SECONDS  the time limit (1800), after which the status is 124
# shellcheck source=hack/lib.sh
source "$(dirname "$0")/lib.sh"
[[ $# -ge 2 && -d $1 ]] || usage
dir=$(realpath "$1")
shift

need qemu-system-x86_64:qemu-system-x86 cpio:cpio depmod:kmod
mkdir -p "$cache/vm"
work=$(mktemp -d "$cache/vm/boot.XXXXXX")
trap 'rm -rf "$work" "$dir"/.{command,status}' EXIT

# fetch_kernel keeps the kernel, and what its first file system needs, in $kernel. Nothing is installed.
fetch_kernel() (
  say "Fetching $package (once; it is kept in $kernel)"
  cd "$work"
  apt-get download -qq "$package" busybox-static
  for deb in *.deb; do dpkg-deb -x "$deb" unpacked; done
  mkdir -p kernel/root/{bin,host,modules}
  cp unpacked/boot/vmlinuz-* kernel/vmlinuz
  find unpacked -type f -path '*/bin/busybox' -exec cp {} kernel/root/bin \;
  [ -d unpacked/lib ] || ln -s usr/lib unpacked/lib
  version=${package#linux-image-} order=100
  depmod -b unpacked "$version"
  modprobe -d unpacked -S "$version" --show-depends -a "${modules[@]}" | awk '$1 == "insmod" && !seen[$2]++ {print $2}' |
    while read -r module; do cp "$module" "kernel/root/modules/$((order++))-${module##*/}"; done
  mv -T kernel "$kernel"
)

modules=(virtio_pci virtio_blk 9pnet_virtio 9p ext4 fuse loop)
package=$(apt-cache depends linux-image-amd64 | awk '/Depends: linux-image/ {print $2}') || true
[ -n "$package" ] || die "apt knows no linux-image-amd64: this needs Debian on amd64, after apt-get update"
kernel=$cache/vm/$package-$(cksum <<<"${modules[*]}" | cut -d ' ' -f 1)
[ -d "$kernel" ] || fetch_kernel

cp -r "$kernel/root" "$work/root"
install "$hack/vm/init.sh" "$work/root/init"
(cd "$work/root" && find . | cpio --create --format newc --quiet) >"$work/initrd"
printf '%q ' "$@" >"$dir/.command"
rm -f "$dir/.status"

# QEMU reads a doubled comma as a comma. The host keeps its power, so it need not sync the images.
drives=()
for disk in ${VM_DISKS:-}; do drives+=(-drive "file=${dir//,/,,}/${disk//,/,,},format=raw,if=virtio,cache=unsafe"); done
# The plain CPU has no instructions for AES or CRC, which are slow to emulate.
timeout --foreground "${VM_SECONDS:-1800}" qemu-system-x86_64 -accel tcg -cpu qemu64 -smp 2 -m "${VM_MEMORY:-1024}" \
  -nodefaults -no-reboot -display none -serial stdio -kernel "$kernel/vmlinuz" -initrd "$work/initrd" \
  -append 'console=ttyS0 loglevel=4 panic=-1 mitigations=off no_timer_check ecvolume_vm=1' "${drives[@]}" \
  -virtfs local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap \
  -virtfs "local,path=${dir//,/,,},mount_tag=job,security_model=none" </dev/null
exit "$(cat "$dir/.status" 2>/dev/null || echo 125)"
