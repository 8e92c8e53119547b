// Package blockdev presents a Device to the kernel as a block device: a loop device over a FUSE file.
//
// A keeper process has the Disk, and one process after another is its Server. They share the FUSE connection, and memory with
// every request that is unanswered and every change that is not stored. So a server that dies costs only a pause.
//
// A process that waits in the kernel on its own FUSE file cannot be killed, because the connection
// is aborted only when its last thread is gone. So neither keeps a descriptor of the
// file or of the loop device, and neither may do I/O on the disk.
package blockdev

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"syscall"

	"golang.org/x/sys/unix"
)

// SectorSize is the disk's logical block size.
const SectorSize = 4096

// Files are what a Server needs of a Disk.
type Files struct{ Connection, Memory *os.File }

// Disk is a loop device as its keeper has it. When the keeper and the server have both closed the Files, it
// fails all I/O and goes away with its last user.
type Disk struct {
	Files
	label  string
	header *header
	root   int
	hold   io.Closer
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
	if d.root, err = mountDetached(connection(fd)); err != nil {
		return nil, err
	}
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
	page, err := mapMemory(d.Memory, pageBytes)
	if err == nil {
		d.header = at[header](page)
		d.header.version, d.header.inode = memoryVersion, max(rand.Uint64(), 1)
	}
	return err
}

// Attach waits until a Server has started, and binds a free loop device.
func (d *Disk) Attach() (path string, _ error) {
	defer func() { _ = unix.Close(d.root) }()
	// Not os.Open, which would have the runtime's poller wait on the server.
	backing, err := unix.Open(fmt.Sprintf("/proc/self/fd/%d", d.root), unix.O_RDWR|unix.O_DIRECT|unix.O_CLOEXEC, 0)
	if err != nil {
		return "", fmt.Errorf("open the FUSE file: %w", err)
	}
	defer func() { _ = unix.Close(backing) }()
	// The kernel starts the root at size zero, and older loop drivers do not ask again.
	var stat unix.Stat_t
	if err := unix.Fstat(backing, &stat); err != nil {
		return "", fmt.Errorf("stat the FUSE file: %w", err)
	}
	loop, number, err := attachLoop(backing, d.label)
	if err != nil {
		return "", fmt.Errorf("attach a loop device: %w", err)
	}
	defer func() { _ = loop.Close() }()
	if d.hold, err = holdInChild(loop); err != nil {
		return "", err
	}
	d.header.announced.Store(stat.Size)
	d.header.loop.Store(uint32(number) + 1)
	return d.header.path(), nil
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

// Release lets the disk go with its last user, which ends the Server with ErrReleased. It needs Attach.
func (d *Disk) Release() error {
	d.header.stopping.Store(true)
	return d.hold.Close()
}

// Failure returns why a Server has failed the disk, if one has.
func (d *Disk) Failure() error { return d.header.failure() }

// Resumptions counts the servers that have got as far as the one before them.
func (d *Disk) Resumptions() uint64 { return d.header.resumptions.Load() }

// Close closes the Files, which also ends an Attach that waits for a server in vain.
func (d *Disk) Close() { _ = errors.Join(d.Connection.Close(), d.Memory.Close()) }
