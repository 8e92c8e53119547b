package image

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// createUnnamed makes a file in path's directory, which linkUnnamed can give a name. Its errors speak of path.
func createUnnamed(path string) (*os.File, error) {
	fd, err := unix.Open(filepath.Dir(path), unix.O_TMPFILE|unix.O_WRONLY|unix.O_CLOEXEC, 0o600)
	if err != nil {
		return nil, err
	}
	file := os.NewFile(uintptr(fd), path)
	if _, err := os.Stat(procPath(file)); err != nil { // better now than after the whole copy
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
}

func linkUnnamed(file *os.File, path string) error {
	return unix.Linkat(unix.AT_FDCWD, procPath(file), unix.AT_FDCWD, path, unix.AT_SYMLINK_FOLLOW)
}

func procPath(file *os.File) string { return fmt.Sprint("/proc/self/fd/", file.Fd()) }

// copyAccessList belongs with keeping a mode: the group bits of a file with such a list are only its mask,
// and without the list they would open the file to its whole group.
func copyAccessList(to *os.File, from string) error {
	const attribute, maxAttribute = "system.posix_acl_access", 64 << 10
	list := make([]byte, maxAttribute)
	length, err := unix.Getxattr(from, attribute, list)
	switch {
	case err == nil:
		return unix.Fsetxattr(int(to.Fd()), attribute, list[:length], 0)
	case errors.Is(err, unix.ENODATA):
		_ = unix.Fremovexattr(int(to.Fd()), attribute) // the directory may have handed one down
		return nil
	case errors.Is(err, unix.ENOENT), errors.Is(err, unix.ENOTSUP):
		return nil
	}
	return err
}
