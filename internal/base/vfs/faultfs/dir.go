package faultfs

import (
	"cmp"
	"io"
	"io/fs"
	"maps"
	"slices"
	"syscall"

	"github.com/ecvolume/ecvolume/internal/base/vfs"
)

type dir struct {
	disk    *Disk
	process int
}

func (d *dir) look(do func() error) error {
	d.disk.mu.Lock()
	defer d.disk.mu.Unlock()
	if d.process != d.disk.process {
		return ErrStopped
	}
	return do()
}

func (d *dir) change(do func() error) error {
	return d.look(func() error {
		if d.disk.fuse == 1 {
			d.disk.cutPower()
			return ErrStopped
		}
		d.disk.fuse = max(0, d.disk.fuse-1)
		return do()
	})
}

func (d *dir) record(change nameChange) {
	change.apply(d.disk.names)
	d.disk.unsynced = append(d.disk.unsynced, change)
}

func (d *dir) List() (names []string, err error) {
	err = d.look(func() error {
		names = slices.Sorted(maps.Keys(d.disk.names))
		return nil
	})
	return names, err
}

func (d *dir) Open(name string) (vfs.File, error) { return d.Update(name) }

func (d *dir) OpenUncached(name string) (vfs.File, error) {
	return d.open(&file{dir: d, uncached: true}, name)
}

func (d *dir) Update(name string) (vfs.File, error) { return d.open(&file{dir: d}, name) }

func (d *dir) open(f *file, name string) (vfs.File, error) {
	return f, d.look(func() error {
		if f.inode = d.disk.names[name]; f.inode == nil {
			return fs.ErrNotExist
		}
		return f.inode.fault.Open
	})
}

func (d *dir) Size(name string) (int64, error) {
	f, err := d.Open(name)
	if err != nil {
		return 0, err
	}
	return f.Size()
}

func (d *dir) Create(name string) (vfs.File, error) {
	f := &file{dir: d, inode: &inode{}}
	return f, d.change(func() error {
		if err := d.disk.stuck(name); err != nil {
			return err
		}
		d.record(nameChange{to: name, inode: f.inode})
		return nil
	})
}

func (d *dir) Touch(name string) error {
	return d.change(func() error {
		if d.disk.names[name] == nil {
			d.record(nameChange{to: name, inode: &inode{}})
		}
		return nil
	})
}

func (d *dir) Rename(from, to string) error {
	return d.change(func() error {
		if d.disk.names[from] == nil {
			return fs.ErrNotExist
		}
		if err := cmp.Or(d.disk.stuck(from), d.disk.stuck(to)); err != nil {
			return err
		}
		d.record(nameChange{from: from, to: to, inode: d.disk.names[from]})
		return nil
	})
}

func (d *dir) Remove(name string) error { return d.Rename(name, "") }

func (d *dir) Sync() error {
	return d.change(func() error {
		if d.disk.failSync {
			d.disk.failSync = false
			return syscall.EIO
		}
		d.disk.durable, d.disk.unsynced = maps.Clone(d.disk.names), nil
		return nil
	})
}

func (d *dir) FileSystem() uint64 { return 0 }

func (d *dir) Free() (free int64, err error) {
	err = d.look(func() error {
		free = max(0, d.disk.limit-d.disk.used())
		return nil
	})
	return free, err
}

func (d *dir) Close() error { return nil }

type file struct {
	dir      *dir
	inode    *inode
	uncached bool
}

func (f *file) ReadAt(p []byte, offset int64) (n int, err error) {
	err = f.dir.look(func() error {
		if err := f.inode.readFault(span{int(offset), int(offset) + len(p)}); err != nil {
			return err
		}
		data := f.inode.cached
		if f.uncached {
			f.inode.sync() // as Linux writes dirty pages back before a direct read
			data = f.inode.stored
		}
		if n = copy(p, data[min(int(offset), len(data)):]); n < len(p) {
			return io.EOF
		}
		return nil
	})
	return n, err
}

func (f *file) WriteAt(p []byte, offset int64) (n int, err error) {
	disk := f.dir.disk
	err = f.dir.change(func() error {
		if err := f.inode.writeFault(span{int(offset), int(offset) + len(p)}); err != nil {
			return err
		}
		largest := int64(len(f.inode.cached)) + max(0, disk.limit-disk.used())
		if n = int(max(0, min(int64(len(p)), largest-offset))); n > 0 {
			f.inode.write(p[:n], int(offset))
			disk.peak = max(disk.peak, disk.used())
		}
		if n < len(p) {
			return syscall.ENOSPC
		}
		return nil
	})
	return n, err
}

func (f *file) Size() (size int64, err error) {
	err = f.dir.look(func() error {
		size = int64(len(f.inode.cached))
		return nil
	})
	return size, err
}

func (f *file) Truncate(size int64) error {
	return f.dir.change(func() error {
		f.inode.cached = resize(f.inode.cached, int(size))
		return nil
	})
}

func (f *file) Sync() error {
	return f.dir.change(func() error {
		if f.dir.disk.failSync || f.inode.syncFault() {
			f.dir.disk.failSync, f.inode.dirty = false, nil
			return syscall.EIO
		}
		f.inode.sync()
		return nil
	})
}

func (f *file) Close() error { return nil }
