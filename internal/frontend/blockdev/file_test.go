package blockdev

import (
	"bytes"
	"context"
	"sync"
	"testing"

	"github.com/go-logr/logr"
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// memory is a Device whose requests can be made to fail or to wait.
type memory struct {
	mu      sync.Mutex
	data    []byte
	flushed []byte
	fault   func(context.Context) error
}

func (m *memory) with(change func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	change()
}

func (m *memory) do(ctx context.Context, request func()) error {
	var fault func(context.Context) error
	m.with(func() { fault = m.fault })
	if fault != nil {
		return fault(ctx)
	}
	m.with(request)
	return nil
}

func (m *memory) Read(ctx context.Context, p []byte, off int64) error {
	return m.do(ctx, func() { copy(p, m.data[off:]) })
}

func (m *memory) Write(ctx context.Context, p []byte, off int64) error {
	return m.do(ctx, func() { copy(m.data[off:], p) })
}

func (m *memory) Trim(ctx context.Context, off, length int64) error {
	return m.do(ctx, func() { clear(m.data[off : off+length]) })
}

func (m *memory) Flush(ctx context.Context) error {
	return m.do(ctx, func() { m.flushed = bytes.Clone(m.data) })
}

func (m *memory) Capacity() (capacity int64) {
	m.with(func() { capacity = int64(len(m.data)) })
	return capacity
}

func TestEveryFailureIsEIO(t *testing.T) {
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	for name, f := range map[string]*file{
		"ENOSYS from the device": newFile(t.Context(), &memory{fault: func(context.Context) error { return unix.ENOSYS }}, logr.Discard()),
		"after Close":            newFile(ended, &memory{data: make([]byte, SectorSize)}, logr.Discard()),
	} {
		sector := make([]byte, SectorSize)
		_, read := f.Read(nil, &fuse.ReadIn{Size: SectorSize}, sector)
		_, write := f.Write(nil, &fuse.WriteIn{}, sector)
		trim := f.Fallocate(nil, &fuse.FallocateIn{Mode: unix.FALLOC_FL_PUNCH_HOLE, Length: SectorSize})
		if got := [...]fuse.Status{read, write, trim, f.Fsync(nil, nil)}; got != [...]fuse.Status{fuse.EIO, fuse.EIO, fuse.EIO, fuse.EIO} {
			t.Errorf("%s: read, write, trim and flush gave %v", name, got)
		}
	}
}

func TestPlainAllocationErasesNothing(t *testing.T) {
	device := &memory{data: []byte{1}}
	status := newFile(t.Context(), device, logr.Discard()).Fallocate(nil, &fuse.FallocateIn{Mode: unix.FALLOC_FL_KEEP_SIZE, Length: 1})
	if status != fuse.ENOTSUP || device.data[0] != 1 {
		t.Errorf("got %v and data %v", status, device.data)
	}
}
