// Package nbd serves a block device over the Network Block Device protocol:
// the fixed newstyle handshake, TLS, structured replies and block status.
package nbd

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"time"

	"github.com/go-logr/logr"

	"github.com/ecvolume/ecvolume/internal/engine/volume"
)

const (
	// maxPayload is the longest read or write. It is what a client may assume
	// without asking, and also all the memory that payloads share.
	maxPayload = 32 << 20
	// maxRequests run at once, over all connections. Further ones stay in
	// their sockets.
	maxRequests = 256
	// maxConnections is for each listener, so that TCP cannot crowd out the Unix socket.
	maxConnections = 16
	// maxOptionData fits the longest legal export name, with room to spare.
	maxOptionData  = 8 << 10
	preferredBlock = 4096

	handshakeTimeout = 30 * time.Second
	shutdownGrace    = 5 * time.Second
)

// Device is what a Server exports. Its methods are called concurrently, and
// must not use p after they return.
type Device interface {
	Read(ctx context.Context, p []byte, off int64) error
	Write(ctx context.Context, p []byte, off int64) error
	// Trim makes the range read as zeroes.
	Trim(ctx context.Context, off, length int64) error
	// Flush makes every write and trim that has returned durable.
	Flush(ctx context.Context) error
	// Allocated returns, in order, the parts of a range that may hold data. The rest reads as zeroes.
	Allocated(off, length int64) []volume.Range
	Capacity() int64
	Grow(ctx context.Context, capacity int64) error
}

// Options configure a Server.
type Options struct {
	ReadOnly bool
	// TLS, if set, is demanded of every client that is not on a Unix socket.
	TLS *tls.Config
	// GrowthNote, if set, gives what Grow returns to its caller.
	GrowthNote func(context.Context) []byte
	// Command, if set, answers what a client on a Unix socket passes to Command.
	Command func(ctx context.Context, request []byte) ([]byte, error)
	Log     logr.Logger
}

// Server exports one Device, under the empty name.
type Server struct {
	Options
	device Device
	arena  *arena
}

// NewServer returns a Server for device.
func NewServer(device Device, opts Options) *Server {
	return &Server{Options: opts, device: device, arena: newArena(maxPayload, maxRequests)}
}

// Serve answers clients until ctx ends, and closes l. Requests under way get
// a few seconds to finish. It no longer uses the device once it has returned.
// It may run for several listeners at once.
func (s *Server) Serve(ctx context.Context, l net.Listener) error {
	var connections sync.WaitGroup
	defer connections.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	connections.Go(func() {
		<-ctx.Done()
		_ = l.Close()
	})

	slots := make(chan struct{}, maxConnections)
	for {
		socket, err := l.Accept()
		if err != nil {
			if ctx.Err() != nil {
				return nil
			}
			return fmt.Errorf("accept an NBD client: %w", err)
		}
		select {
		case slots <- struct{}{}:
			connections.Go(func() {
				defer func() { <-slots }()
				if err := s.serveConn(ctx, socket); err != nil && !errors.Is(err, io.EOF) && ctx.Err() == nil {
					s.Log.Error(err, "Dropped an NBD client", "client", socket.RemoteAddr().String())
				}
			})
		default:
			s.Log.Info("Refused an NBD client: too many connections", "limit", maxConnections)
			_ = socket.Close()
		}
	}
}

// conn is one client's connection.
type conn struct {
	*Server
	socket  net.Conn
	in      *bufio.Reader
	remote  bool      // not on a Unix socket
	secured *tls.Conn // the socket, once TLS has started

	// What the client has asked for.
	noZeroes, structured, reportsHoles bool

	capacity uint64 // when last asked; it only grows
}

func (s *Server) serveConn(ctx context.Context, socket net.Conn) error {
	if unix, ok := socket.(*net.UnixConn); ok {
		// Fewer wake-ups for long reads. The kernel grants what it allows.
		_ = unix.SetWriteBuffer(4 << 20)
	}
	// Requests outlive ctx by the grace period. After it they get no reply
	// rather than an error, so that a client that reconnects can retry them.
	requests, abandon := context.WithCancel(context.WithoutCancel(ctx))
	hangUp := func() {
		_ = socket.Close()
		abandon()
	}
	defer hangUp()
	defer context.AfterFunc(ctx, func() {
		_ = socket.SetReadDeadline(time.Now())
		select {
		case <-requests.Done():
		case <-time.After(shutdownGrace):
			hangUp()
		}
	})()

	c := &conn{Server: s, socket: socket, in: bufio.NewReaderSize(socket, 64<<10), remote: socket.LocalAddr().Network() != "unix"}
	defer func() {
		if c.secured != nil {
			_ = c.secured.CloseWrite() // or the client takes the end for a truncation
		}
	}()
	if err := c.negotiate(requests); err != nil {
		return err
	}
	t := &transmission{conn: c, replies: replier{socket: c.socket, arena: s.arena, structured: c.structured}, idle: make(chan job)}
	err := t.receive(requests)
	if err != nil && ctx.Err() == nil && !errors.Is(err, errOversizedWrite) {
		// Nobody waits for these requests, and a late write could land on top
		// of one from the client's next connection.
		hangUp()
	}
	t.drain()
	if err == nil && t.mutated {
		// Tools such as nbdcopy do not flush unless told to.
		return s.device.Flush(requests)
	}
	return err
}
