package blockdev

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os/exec"
	"sync"
	"syscall"
	"time"

	"github.com/go-logr/logr"
	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"
)

// Device is the storage behind a Disk. Its methods are called concurrently, do all they are asked or
// fail, keep no buffer, and return once their context ends.
type Device interface {
	Read(ctx context.Context, p []byte, off int64) error
	Write(ctx context.Context, p []byte, off int64) error
	// Trim makes the range read as zeroes, as durably as a write.
	Trim(ctx context.Context, off, length int64) error
	Flush(ctx context.Context) error
	// AwaitStored is Flush for a caller who has time.
	AwaitStored(ctx context.Context) error
	Capacity() int64
}

// ErrReleased is the cause of a Server's end if the kernel has let go of the disk, and the Device has all that was written.
var ErrReleased = errors.New("the disk was released")

// A Server answers a Disk's requests, from where the last one left off. It lasts as long as its process.
type Server struct {
	*service
	receiver *receiver
	failing  sync.Once
}

// A service is what the parts of a Server have in common.
type service struct {
	connection
	header *header
	ctx    context.Context
	end    context.CancelCauseFunc
	fail   func(error)

	// device is set once started is closed.
	device    Device
	started   chan struct{}
	throttle  throttle
	watchdog  watchdog
	log       logr.Logger
	complaint rate.Sometimes
}

// NewServer takes over a Disk's files, once the last server is gone. I/O waits until Start.
func NewServer(files Files, log logr.Logger) (*Server, error) {
	// A child that inherited the connection would keep it from being aborted.
	unix.CloseOnExec(int(files.Connection.Fd()))
	unix.CloseOnExec(int(files.Memory.Fd()))
	if _, err := lockMemory(files.Memory, unix.LOCK_EX); err != nil {
		return nil, err
	}
	memory, err := mapMemory(files.Memory, memoryBytes)
	if err != nil {
		return nil, err
	}
	h := at[header](memory)
	if err := cmp.Or(h.checkVersion(), h.failure()); err != nil {
		return nil, err
	}
	s := &Server{service: &service{
		connection: connection(files.Connection.Fd()), header: h, started: make(chan struct{}),
		log: log, complaint: rate.Sometimes{First: 10, Interval: 10 * time.Second},
	}}
	s.ctx, s.end = context.WithCancelCause(context.Background())
	s.fail = s.Fail
	journal := openJournal(h, files.Memory, memory[chunksOffset:])
	s.receiver = startReceiver(s.service, files, startChanger(s.service, journal), memory[slotsOffset:chunksOffset])
	go s.watch(journal)
	return s, nil
}

// Start gives the device what the last server had acknowledged and not stored, and then the disk's requests. The device
// must be as that server left it. It returns when that replay is done, or the Server has ended.
func (s *Server) Start(device Device) {
	s.device = device
	s.header.capacity.Store(device.Capacity())
	close(s.started)
	if s.await(s.receiver.changer.replayed) == nil {
		s.header.resumptions.Add(1)
	}
}

// Context ends with ErrReleased, or with why the disk has failed. From then on all I/O fails.
func (s *Server) Context() context.Context { return s.ctx }

// Fail fails the disk for good: no later Server carries on.
func (s *Server) Fail(cause error) {
	s.failing.Do(func() {
		s.header.failureLength.Store(uint32(max(1, copy(s.header.failureText[:], cause.Error()))))
	})
	s.end(cause)
}

// Epochs returns what the disk's servers have noted.
func (s *Server) Epochs() *Epochs { return &s.header.epochs }

// Path is the disk's device file. It is empty until the Disk is attached.
func (s *Server) Path() string { return s.header.path() }

// Inode tells this disk from other users of the same loop device: see Open. It is never zero.
func (s *Server) Inode() uint64 { return s.header.inode }

// Capacity is the size that the kernel has been told.
func (s *Server) Capacity() int64 { return s.header.announced.Load() }

// Stopping reports whether the Disk's keeper has let go of it.
func (s *Server) Stopping() bool { return s.header.stopping.Load() }

// Resize tells the kernel the Device's present capacity, if that is news. It needs Start.
func (s *Server) Resize(ctx context.Context) (resized bool, _ error) {
	capacity := s.device.Capacity()
	if capacity == s.Capacity() || s.Path() == "" || s.Stopping() {
		return false, nil
	}
	s.header.capacity.Store(capacity)
	if err := s.extend(capacity); err != nil {
		return false, fmt.Errorf("resize %s: %w", s.Path(), err)
	}
	// That asks this very server for the size, so another process has to.
	if output, err := exec.CommandContext(ctx, "losetup", "--set-capacity", s.Path()).CombinedOutput(); err != nil {
		return false, fmt.Errorf("resize %s: %w: %s", s.Path(), err, output)
	}
	s.header.announced.Store(capacity)
	return true, nil
}

func (s *service) await(event <-chan struct{}) error {
	select {
	case <-event:
	case <-s.ctx.Done():
	}
	return context.Cause(s.ctx)
}

// errno makes every failure EIO: the kernel takes ENOSYS or EINVAL from fsync as success.
func (s *service) errno(verb string, err error) unix.Errno {
	if err == nil {
		return 0
	}
	if s.ctx.Err() == nil {
		s.complaint.Do(func() { s.log.Error(err, "I/O failed", "request", verb) })
	}
	return unix.EIO
}

// AvoidReclaimDeadlock stops this process's allocations from waiting for writes that it must serve
// itself. It needs CAP_SYS_RESOURCE.
func AvoidReclaimDeadlock() error {
	if _, _, errno := syscall.AllThreadsSyscall6(unix.SYS_PRCTL, unix.PR_SET_IO_FLUSHER, 1, 0, 0, 0, 0); errno != 0 {
		return fmt.Errorf("set PR_SET_IO_FLUSHER: %w", errno)
	}
	return nil
}
