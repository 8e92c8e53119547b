package csi

import (
	"path/filepath"

	"golang.org/x/sys/unix"
	mount "k8s.io/mount-utils"
)

// mountTable answers from the kernel's list of mounts, because touching a file system whose engine is
// dead or waiting fails or blocks.
type mountTable []mount.MountInfo

func readMounts() (mountTable, error) { return mount.ParseMountInfo("/proc/self/mountinfo") }

// at returns the topmost mount at path, or nil.
func (t mountTable) at(path string) *mount.MountInfo {
	if parent, err := filepath.EvalSymlinks(filepath.Dir(path)); err == nil {
		path = filepath.Join(parent, filepath.Base(path))
	}
	for i := len(t) - 1; i >= 0; i-- {
		if t[i].MountPoint == path {
			return &t[i]
		}
	}
	return nil
}

// of returns the disk's mounts.
func (t mountTable) of(d *disk) (mounts mountTable) {
	for i := range t {
		if d.isMountedAs(&t[i]) {
			mounts = append(mounts, t[i])
		}
	}
	return mounts
}

// isMountedAs says whether m is the disk's file system or its device file.
func (d *disk) isMountedAs(m *mount.MountInfo) bool {
	if m == nil {
		return false
	}
	if unix.Mkdev(uint32(m.Major), uint32(m.Minor)) == d.number {
		return true
	}
	var stat unix.Stat_t
	return !isFileSystem(m) && filepath.Base(m.Root) == filepath.Base(d.Device) &&
		unix.Stat(m.MountPoint, &stat) == nil && stat.Rdev == d.number
}

// isFileSystem tells a volume's file system from a bind mount of its device file.
func isFileSystem(m *mount.MountInfo) bool { return m.FsType == ext4 || m.FsType == xfs }

func (n *node) unmount(path string) error {
	for {
		mounts, err := readMounts()
		if err != nil || mounts.at(path) == nil {
			return err
		}
		if err := n.mounter.Unmount(path); err != nil {
			return err
		}
	}
}
