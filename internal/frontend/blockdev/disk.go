// Package blockdev presents a Device to the kernel as a block device: a loop device over a FUSE file.
//
// One or more keeper processes have the Disk, and one process after another is its Server. They share the FUSE connection, and memory with
// every request that is unanswered and every change that is not stored. So a server that dies costs only a pause.
//
// A process that waits in the kernel on its own FUSE file cannot be killed, because the connection
// is aborted only when its last thread is gone. So neither keeps a descriptor of the
// file or of the loop device, and neither may do I/O on the disk.
package blockdev

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// SectorSize is the disk's logical block size.
const SectorSize = 4096

// Files are what a Server needs of a Disk.
type Files struct{ Connection, Memory *os.File }

// Disk is a loop device as a keeper has it. Once every keeper and the server have closed the Files, it fails all I/O and
// goes away with its last user. It is safe for concurrent use.
type Disk struct {
	Files
	label string
	root  *os.File // of the FUSE mount, until Attach

	mu     sync.Mutex
	page   []byte // nil once closed
	header *header
	hold   io.Closer
	// unserved is when Overdue first found no server.
	unserved time.Time
}

// NewDisk makes one for a Server to take, and then for Attach. The label, of at most 63 bytes, is what losetup shows.
func NewDisk(label string) (_ *Disk, err error) {
	if label == "" || len(label) >= unix.LO_NAME_SIZE {
		return nil, fmt.Errorf("label %q must have 1 to %d bytes", label, unix.LO_NAME_SIZE-1)
	}
	d := &Disk{label: label}
	defer func() {
		if err != nil {
			d.Close()
		}
	}()
	if err := d.makeMemory(); err != nil {
		return nil, fmt.Errorf("make the disk's memory: %w", err)
	}
	// Not os.Open, which would make it non-blocking for every server.
	fd, err := unix.Open("/dev/fuse", unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("open /dev/fuse: %w", err)
	}
	d.Connection = os.NewFile(uintptr(fd), "/dev/fuse")
	if fd, err = mountDetached(connection(fd)); err != nil {
		return nil, err
	}
	d.root = os.NewFile(uintptr(fd), "mount")
	return d, nil
}

func (d *Disk) makeMemory() error {
	fd, err := unix.MemfdCreate(d.label, unix.MFD_CLOEXEC)
	if err != nil {
		return err
	}
	d.Memory = os.NewFile(uintptr(fd), "memory")
	if err := d.Memory.Truncate(memoryBytes); err != nil {
		return err
	}
	if d.page, err = mapMemory(d.Memory, pageBytes); err == nil {
		d.header = at[header](d.page)
		d.header.version, d.header.inode = memoryVersion, max(rand.Uint64(), 1)
	}
	return err
}

// Adopt makes this process one more keeper of an attached Disk. It takes the files, also if it fails. The keeper that gave
// them has to hold the loop device until it returns.
func Adopt(files Files) (_ *Disk, err error) {
	d := &Disk{Files: files}
	defer func() {
		if err != nil {
			d.Close()
		}
	}()
	if d.page, err = mapMemory(d.Memory, pageBytes); err != nil {
		return nil, err
	}
	d.header = at[header](d.page)
	if err := d.header.checkVersion(); err != nil || d.Stopping() {
		return d, err
	}
	loop, err := os.Open(d.header.path())
	if err != nil {
		return nil, err
	}
	defer func() { _ = loop.Close() }()
	return d, d.holdOpen(loop)
}

// Attach waits until a Server has started, and binds a free loop device.
func (d *Disk) Attach() (path string, _ error) {
	result, err := d.startAttacher()
	if err != nil {
		return "", err
	}
	number, size, err := result()
	if err != nil {
		return "", err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.header.announced.Store(size)
	d.header.loop.Store(number + 1)
	return d.header.path(), nil
}

func (d *Disk) holdOpen(loop *os.File) (err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.page != nil && !d.header.stopping.Load() {
		d.hold, err = holdInChild(loop)
	}
	return err
}

// holdInChild keeps an autoclear loop device open until the result is closed or this process dies.
// The last close of a block device writes out its cache, so another process has to make it.
func holdInChild(loop *os.File) (io.Closer, error) {
	child := exec.CommandContext(context.Background(), "cat")
	child.ExtraFiles = []*os.File{loop}
	child.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // out of a terminal's reach
	input, err := child.StdinPipe()
	if err == nil {
		err = child.Start()
	}
	if err != nil {
		return nil, fmt.Errorf("hold %s open: %w", loop.Name(), err)
	}
	go func() { _ = child.Wait() }()
	return input, nil
}

// Release lets the disk go with its last user, which ends the Server with ErrReleased. Every keeper has to call it, and
// learns from Stopping that it is time to.
func (d *Disk) Release() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.header.stopping.Store(true)
	d.letGo()
}

func (d *Disk) letGo() {
	if d.hold != nil {
		_ = d.hold.Close()
	}
	d.hold = nil
}

func look[T any](d *Disk, at func(*header) T) T {
	d.mu.Lock()
	defer d.mu.Unlock()
	return at(d.header)
}

// Stopping reports whether a keeper has called Release.
func (d *Disk) Stopping() bool { return look(d, func(h *header) bool { return h.stopping.Load() }) }

// Path is the device file. It is empty until the disk is attached.
func (d *Disk) Path() string { return look(d, (*header).path) }

// Inode is the Server's.
func (d *Disk) Inode() uint64 { return look(d, func(h *header) uint64 { return h.inode }) }

// Failure returns why a Server has failed the disk, if one has.
func (d *Disk) Failure() error { return look(d, (*header).failure) }

// Resumptions counts the servers that have got as far as the one before them.
func (d *Disk) Resumptions() uint64 {
	return look(d, func(h *header) uint64 { return h.resumptions.Load() })
}

// Overdue reports whether each call has found the disk without a server, for as long as the last one's Deadline.
func (d *Disk) Overdue() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	if deadline := time.Duration(d.header.deadline.Load()); deadline > 0 {
		if lock, err := lockMemory(d.Memory, unix.LOCK_SH|unix.LOCK_NB); err == nil {
			_ = unix.Close(lock)
			d.unserved = cmp.Or(d.unserved, time.Now())
			return time.Since(d.unserved) >= deadline
		}
	}
	d.unserved = time.Time{}
	return false
}

// Close ends this keeper's part. The last one's also ends an Attach that waits for a server in vain.
func (d *Disk) Close() {
	d.mu.Lock()
	defer d.mu.Unlock()
	_, _, _ = d.Connection.Close(), d.Memory.Close(), d.root.Close()
	if d.letGo(); d.page != nil {
		_ = unix.Munmap(d.page)
	}
	d.page, d.header = nil, new(header)
}
