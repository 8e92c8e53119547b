//go:build root

package blockdev

import (
	"bytes"
	"context"
	"os"
	"sync"
	"time"
)

// memory is a Device whose changes and flushes can be made to fail or to wait.
type memory struct {
	mu      sync.Mutex
	data    []byte
	flushed []byte
	// fault takes the place of writes and flushes.
	fault func(context.Context) error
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

func (m *memory) Read(_ context.Context, p []byte, off int64) error {
	m.with(func() { copy(p, m.data[off:]) })
	return nil
}

func (m *memory) Write(ctx context.Context, p []byte, off int64) error {
	return m.do(ctx, func() { copy(m.data[off:], p) })
}

func (m *memory) Trim(_ context.Context, off, length int64) error {
	m.with(func() { clear(m.data[off : off+length]) })
	return nil
}

func (m *memory) Flush(ctx context.Context) error {
	return m.do(ctx, func() { m.flushed = bytes.Clone(m.data) })
}

func (m *memory) AwaitStored(ctx context.Context) error {
	<-ctx.Done()
	return ctx.Err()
}

func (m *memory) Capacity() (capacity int64) {
	m.with(func() { capacity = int64(len(m.data)) })
	return capacity
}

// cached is a Device whose process takes with it all that it has not written to a file.
type cached struct {
	memory
	file *os.File
}

func (c *cached) Flush(context.Context) (err error) {
	c.with(func() { _, err = c.file.WriteAt(c.data, 0) })
	return err
}

func (c *cached) AwaitStored(ctx context.Context) error {
	time.Sleep(30 * time.Millisecond)
	return c.Flush(ctx)
}
