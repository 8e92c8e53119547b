// Package blockdev presents a Device to the kernel as a block device: a loop device over a FUSE file.
//
// A process that waits in the kernel on its own FUSE file cannot be killed, because the connection
// is aborted only when its last thread is gone. So the serving process keeps no descriptor of the
// file or of the loop device, and must not itself do I/O on the disk.
package blockdev

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"syscall"

	"github.com/go-logr/logr"
	"golang.org/x/sys/unix"
)

// SectorSize is the disk's logical block size.
const SectorSize = 4096

// Device is the storage behind a Disk. Its methods are called concurrently, do all they are asked or
// fail, keep no buffer, and return once their context ends.
type Device interface {
	Read(ctx context.Context, p []byte, off int64) error
	Write(ctx context.Context, p []byte, off int64) error
	// Trim makes the range read as zeroes, as durably as a write.
	Trim(ctx context.Context, off, length int64) error
	Flush(ctx context.Context) error
	Capacity() int64
}

// ErrBusy is Close's error when the disk was still mounted or open.
var ErrBusy = errors.New("the disk is still in use")

// Disk is a Device attached to a loop device.
type Disk struct {
	path, label string
	inode       uint64
	hold        io.Closer
	released    <-chan struct{}
	failIO      context.CancelFunc
}

// Attach serves device on a free loop device. The label, of at most 63 bytes, is what losetup shows.
//
// If the process dies, the disk fails all I/O and goes away with its last user.
func Attach(device Device, label string, log logr.Logger) (*Disk, error) {
	if label == "" || len(label) >= unix.LO_NAME_SIZE {
		return nil, fmt.Errorf("label %q must have 1 to %d bytes", label, unix.LO_NAME_SIZE-1)
	}
	ctx, failIO := context.WithCancel(context.Background())
	file := newFile(ctx, device, log)
	disk := &Disk{label: label, inode: file.inode, failIO: failIO}
	if err := disk.attach(file); err != nil {
		failIO()
		return nil, err
	}
	return disk, nil
}

func (d *Disk) attach(file *file) error {
	backing, released, err := serve(file)
	if err != nil {
		return fmt.Errorf("serve the FUSE file: %w", err)
	}
	defer func() { _ = unix.Close(backing) }()
	loop, err := attachLoop(backing, d.label)
	if err != nil {
		return fmt.Errorf("attach a loop device: %w", err)
	}
	defer func() { _ = loop.Close() }()
	d.path, d.released = loop.Name(), released
	d.hold, err = holdInChild(loop)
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

// Path is the disk's device file.
func (d *Disk) Path() string { return d.path }

// Inode tells this disk from other users of the same loop device: see Open. It is never zero.
func (d *Disk) Inode() uint64 { return d.inode }

// Resize tells the kernel the Device's present capacity.
func (d *Disk) Resize() error {
	loop, err := Open(d.path, d.inode)
	if err != nil {
		return err
	}
	defer func() { _ = loop.Close() }()
	if err := unix.IoctlSetInt(int(loop.Fd()), unix.LOOP_SET_CAPACITY, 0); err != nil {
		return fmt.Errorf("resize %s: %w", d.path, err)
	}
	return nil
}

// Close keeps serving until the disk's last user lets go, which frees the loop device. If ctx ends
// first, it fails all I/O from then on and returns ErrBusy. It does not flush the Device.
func (d *Disk) Close(ctx context.Context) error {
	defer d.failIO()
	_ = d.hold.Close()
	select {
	case <-d.released:
		return nil
	case <-ctx.Done():
		return ErrBusy
	}
}

// AvoidReclaimDeadlock stops this process's allocations from waiting for writes that it must serve
// itself. It needs CAP_SYS_RESOURCE.
func AvoidReclaimDeadlock() error {
	if _, _, errno := syscall.AllThreadsSyscall6(unix.SYS_PRCTL, unix.PR_SET_IO_FLUSHER, 1, 0, 0, 0, 0); errno != 0 {
		return fmt.Errorf("set PR_SET_IO_FLUSHER: %w", errno)
	}
	return nil
}
