package vfs

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// diskDir works through a descriptor, so a file system unmounted from under its path is never mistaken for it.
type diskDir struct {
	dir *os.File
	fd  int
}

// OpenDir opens a real directory, creating it if need be, and locks it against other processes.
func OpenDir(path string) (Dir, error) {
	if err := makeDurably(filepath.Clean(path)); err != nil {
		return nil, err
	}
	dir, err := os.OpenFile(path, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return nil, err
	}
	fd := int(dir.Fd())
	if err := unix.Flock(fd, unix.LOCK_EX|unix.LOCK_NB); err != nil {
		_ = dir.Close()
		if errors.Is(err, unix.EWOULDBLOCK) {
			return nil, fmt.Errorf("%s is in use by another shard", path)
		}
		return nil, &fs.PathError{Op: "lock", Path: path, Err: err}
	}
	return &diskDir{dir: dir, fd: fd}, nil
}

// makeDurably is MkdirAll, with each new directory synced into its parent.
func makeDurably(path string) error {
	if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := makeDurably(filepath.Dir(path)); err != nil {
		return err
	}
	if err := os.Mkdir(path, 0o750); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	parent, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	return errors.Join(parent.Sync(), parent.Close())
}

func (d *diskDir) List() ([]string, error) {
	dir, err := d.open(".", unix.O_RDONLY|unix.O_DIRECTORY)
	if err != nil {
		return nil, err
	}
	names, err := dir.Readdirnames(0)
	return names, errors.Join(err, dir.Close())
}

func (d *diskDir) Open(name string) (File, error)   { return d.open(name, unix.O_RDONLY) }
func (d *diskDir) Update(name string) (File, error) { return d.open(name, unix.O_RDWR) }
func (d *diskDir) Create(name string) (File, error) {
	return d.open(name, unix.O_RDWR|unix.O_CREAT|unix.O_TRUNC)
}

func (d *diskDir) Touch(name string) error {
	file, err := d.open(name, unix.O_RDONLY|unix.O_CREAT)
	if err != nil {
		return err
	}
	return file.Close()
}

var errNotRegular = errors.New("not a regular file")

// Size does without an os.File, since it is called for every segment in turn.
func (d *diskDir) Size(name string) (int64, error) {
	fd, err := d.openDescriptor(name, unix.O_RDONLY|unix.O_NONBLOCK)
	if err != nil {
		return 0, err
	}
	defer func() { _ = unix.Close(fd) }()
	var stat unix.Stat_t
	if err = retry(func() error { return unix.Fstat(fd, &stat) }); err == nil && stat.Mode&unix.S_IFMT != unix.S_IFREG {
		err = errNotRegular
	}
	if err != nil {
		return 0, &fs.PathError{Op: "stat", Path: name, Err: err}
	}
	return stat.Size, nil
}

func (d *diskDir) open(name string, flags int) (diskFile, error) {
	fd, err := d.openDescriptor(name, flags)
	if err != nil {
		return diskFile{}, err
	}
	disableReadAhead(fd)
	return diskFile{os.NewFile(uintptr(fd), name)}, nil
}

func (d *diskDir) openDescriptor(name string, flags int) (fd int, err error) {
	err = retry(func() (err error) {
		fd, err = unix.Openat(d.fd, name, flags|unix.O_CLOEXEC, 0o660)
		return err
	})
	if err != nil {
		return 0, &fs.PathError{Op: "open", Path: name, Err: err}
	}
	return fd, nil
}

func (d *diskDir) Rename(from, to string) error {
	return os.NewSyscallError("rename", retry(func() error { return unix.Renameat(d.fd, from, d.fd, to) }))
}

func (d *diskDir) Remove(name string) error {
	return os.NewSyscallError("unlink", retry(func() error { return unix.Unlinkat(d.fd, name, 0) }))
}

func (d *diskDir) Sync() error  { return d.dir.Sync() }
func (d *diskDir) Close() error { return d.dir.Close() }

func (d *diskDir) Free() (int64, error) {
	var stat unix.Statfs_t
	if err := retry(func() error { return unix.Fstatfs(d.fd, &stat) }); err != nil {
		return 0, os.NewSyscallError("statfs", err)
	}
	return int64(stat.Bavail * uint64(stat.Bsize)), nil
}

func (d *diskDir) FileSystem() uint64 {
	var stat unix.Statfs_t
	if retry(func() error { return unix.Fstatfs(d.fd, &stat) }) != nil {
		return 0
	}
	return uint64(uint32(stat.Fsid.Val[0]))<<32 | uint64(uint32(stat.Fsid.Val[1]))
}

type diskFile struct{ *os.File }

func (f diskFile) Sync() error { return syncData(f.File) }

func (f diskFile) Size() (int64, error) {
	info, err := f.Stat()
	if err != nil {
		return 0, err
	}
	return info.Size(), nil
}

func retry(call func() error) error {
	for {
		if err := call(); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}
