package vfs

import (
	"os"

	"golang.org/x/sys/unix"
)

// disableReadAhead keeps a repair, which skips most of each block, from reading what it skips.
func disableReadAhead(fd int) { _ = unix.Fadvise(fd, 0, 0, unix.FADV_RANDOM) }

func syncData(f *os.File) error {
	return os.NewSyscallError("fdatasync", retry(func() error { return unix.Fdatasync(int(f.Fd())) }))
}
