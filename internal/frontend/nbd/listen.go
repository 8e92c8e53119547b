package nbd

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"regexp"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// maxSocketPath is the size of sun_path on Linux, less its terminator.
const maxSocketPath = 107

// ErrNotAPath is Listen's answer to HOST:PORT or a URL, which would otherwise name a file.
var ErrNotAPath = errors.New("a network address, not a path")

var looksLikeAddress = regexp.MustCompile(`^([^/]*:[0-9]+$|[a-z+]+://)`).MatchString

// deadPeerTimeout ends a TCP connection whose replies are not taken. They hold buffers that
// other clients wait for, and Linux would go on sending them for a quarter of an hour.
const deadPeerTimeout = time.Minute

// ListenTCP listens on HOST:PORT.
func ListenTCP(ctx context.Context, address string) (net.Listener, error) {
	config := net.ListenConfig{Control: control(func(fd int) error {
		// Accepted connections inherit it.
		return unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(deadPeerTimeout.Milliseconds()))
	})}
	config.SetMultipathTCP(false) // which does not have that option
	return config.Listen(ctx, "tcp", address)
}

func control(set func(fd int) error) func(_, _ string, raw syscall.RawConn) error {
	return func(_, _ string, raw syscall.RawConn) error {
		var setErr error
		err := raw.Control(func(fd uintptr) { setErr = set(int(fd)) })
		return errors.Join(err, setErr)
	}
}

// Listen makes a Unix socket at path that only this user can open. It
// replaces the socket of a server that was killed, and nothing else.
func Listen(ctx context.Context, path string) (net.Listener, error) {
	if path == "" {
		return nil, errors.New("the socket path is empty")
	}
	if looksLikeAddress(path) {
		return nil, fmt.Errorf("%s is %w", path, ErrNotAPath)
	}
	path = filePath(path)
	if len(path) > maxSocketPath {
		return nil, fmt.Errorf("socket path %q is longer than %d bytes", path, maxSocketPath)
	}
	if err := removeStaleSocket(ctx, path); err != nil {
		return nil, err
	}
	// Linux gives the file the socket's mode, so it is never open to others.
	config := net.ListenConfig{Control: control(func(fd int) error { return syscall.Fchmod(fd, 0o600) })}
	return config.Listen(ctx, "unix", path)
}

// filePath keeps package net from taking a leading @ for an abstract socket,
// which has no permissions.
func filePath(path string) string {
	if strings.HasPrefix(path, "@") {
		return "./" + path
	}
	return path
}

func dial(ctx context.Context, path string) (net.Conn, error) {
	return new(net.Dialer).DialContext(ctx, "unix", filePath(path))
}

func removeStaleSocket(ctx context.Context, path string) error {
	info, err := os.Lstat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	if info.Mode().Type() != fs.ModeSocket {
		return fmt.Errorf("%s exists and is not a socket", path)
	}
	socket, err := dial(ctx, path)
	if err == nil {
		_ = socket.Close()
		return fmt.Errorf("another server is listening on %s", path)
	}
	if !errors.Is(err, syscall.ECONNREFUSED) {
		return err
	}
	return os.Remove(path)
}
