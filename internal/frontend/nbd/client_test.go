package nbd

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/volume"
)

const patience = time.Minute

// memory is a Device that tells flushed bytes from unflushed ones. It panics
// on a range that is out of bounds.
type memory struct {
	// before, if set, runs ahead of each operation and can fail or stall it.
	before func(context.Context) error

	mu            sync.Mutex
	data, durable []byte
}

func newMemory(size int) *memory { return &memory{data: make([]byte, size)} }

func (m *memory) do(ctx context.Context, operation func()) error {
	if m.before != nil {
		if err := m.before(ctx); err != nil {
			return err
		}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	operation()
	return nil
}

func (m *memory) Read(ctx context.Context, p []byte, off int64) error {
	return m.do(ctx, func() { copy(p, m.data[off:][:len(p)]) })
}

func (m *memory) Write(ctx context.Context, p []byte, off int64) error {
	return m.do(ctx, func() { copy(m.data[off:][:len(p)], p) })
}

func (m *memory) Trim(ctx context.Context, off, length int64) error {
	return m.do(ctx, func() { clear(m.data[off:][:length]) })
}

func (m *memory) Flush(ctx context.Context) error {
	return m.do(ctx, func() { m.durable = slices.Clone(m.data) })
}

// Allocated takes each run of bytes other than zero for data.
func (m *memory) Allocated(off, length int64) (ranges []volume.Range) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for i, b := range m.data[off:][:length] {
		if b != 0 {
			ranges = append(ranges, volume.Range{Offset: off + int64(i), Length: 1})
		}
	}
	return ranges
}

func (m *memory) Capacity() int64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	return int64(len(m.data))
}

func (m *memory) Grow(ctx context.Context, capacity int64) error {
	if capacity < m.Capacity() || capacity > 1<<20 {
		return errors.New("no such size")
	}
	return m.do(ctx, func() { m.data = slices.Clip(append(m.data, make([]byte, int(capacity)-len(m.data))...)) })
}

func (m *memory) flushed() []byte {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.durable
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// socketPath is short, which a path under t.TempDir need not be.
func socketPath(t testing.TB) string {
	dir, err := os.MkdirTemp("", "nbd")
	must(t, err)
	t.Cleanup(func() { must(t, os.RemoveAll(dir)) })
	return filepath.Join(dir, "s")
}

// serve runs a server until stop is called or the test ends.
func serve(t testing.TB, device Device, opts Options) (path string, stop func()) {
	path = socketPath(t)
	l, err := Listen(t.Context(), path)
	must(t, err)
	return path, serveOn(t, l, device, opts)
}

func serveOn(t testing.TB, l net.Listener, device Device, opts Options) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	server, done := NewServer(device, opts), make(chan error)
	go func() { done <- server.Serve(ctx, l) }()
	t.Cleanup(func() {
		must(t, <-done)
		if server.arena.loans != 0 {
			t.Errorf("%d buffers were never given back", server.arena.loans)
		}
	})
	return cancel
}

type client struct {
	t testing.TB
	net.Conn
}

// open connects to a socket's path, or to HOST:PORT.
func open(t testing.TB, path string) client {
	network := "tcp"
	if filepath.IsAbs(path) {
		network = "unix"
	}
	socket, err := net.Dial(network, path)
	must(t, err)
	must(t, socket.SetDeadline(time.Now().Add(patience)))
	t.Cleanup(func() { _ = socket.Close() })
	return client{t, socket}
}

func greet(t testing.TB, path string, flags uint32) client {
	c := open(t, path)
	if got := c.receive(greetingSize); string(got) != "NBDMAGICIHAVEOPT\x00\x03" {
		t.Fatalf("the greeting is %q", got)
	}
	c.send(be.AppendUint32(nil, flags))
	return c
}

func connect(t testing.TB, path string) client {
	c := greet(t, path, flagFixedNewstyle|flagNoZeroes)
	c.send(appendOption(nil, optExportName, nil))
	c.receive(10)
	return c
}

func (c client) send(b []byte) {
	c.t.Helper()
	_, err := c.Write(b)
	must(c.t, err)
}

func (c client) receive(n int) []byte {
	c.t.Helper()
	b := make([]byte, n)
	_, err := io.ReadFull(c, b)
	must(c.t, err)
	return b
}

func (c client) expectOptionReply(want optionReply) []byte {
	c.t.Helper()
	got, data, err := readOptionReply(c)
	must(c.t, err)
	if got != want {
		c.t.Fatalf("the option's reply is %#x %q, want %#x", got, data, want)
	}
	return data
}

func (c client) expectHangUp() {
	c.t.Helper()
	if n, err := c.Read(make([]byte, 1)); !errors.Is(err, io.EOF) && !errors.Is(err, syscall.ECONNRESET) {
		c.t.Fatalf("read %d bytes and %v, want a closed connection", n, err)
	}
}

func (r request) appendTo(b []byte) []byte {
	b = be.AppendUint16(be.AppendUint16(be.AppendUint32(b, magicRequest), r.flags), uint16(r.command))
	return be.AppendUint32(be.AppendUint64(be.AppendUint64(b, r.cookie), r.offset), r.length)
}

func (c client) reply() (cookie uint64, result errno) {
	c.t.Helper()
	b := c.receive(replySize)
	if be.Uint32(b) != magicReply {
		c.t.Fatalf("the reply is %x", b)
	}
	return be.Uint64(b[8:]), errno(be.Uint32(b[4:]))
}

// expect makes one request, and returns the data that came back.
func (c client) expect(want errno, r request, payload []byte) []byte {
	c.t.Helper()
	r.cookie = 0x0123456789abcdef
	c.send(append(r.appendTo(nil), payload...))
	if cookie, result := c.reply(); cookie != r.cookie || result != want {
		c.t.Fatalf("%+v gave error %d and cookie %#x, want error %d", r, result, cookie, want)
	}
	if r.command != cmdRead || want != success {
		return nil
	}
	return c.receive(int(r.length))
}

func (c client) read(offset uint64, length int) []byte {
	c.t.Helper()
	return c.expect(success, request{command: cmdRead, offset: offset, length: uint32(length)}, nil)
}

func (c client) write(offset uint64, data []byte) {
	c.t.Helper()
	c.expect(success, request{command: cmdWrite, offset: offset, length: uint32(len(data))}, data)
}
