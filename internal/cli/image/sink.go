package image

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"github.com/ecvolume/ecvolume/internal/base/program"
	"github.com/ecvolume/ecvolume/internal/cli/progress"
)

// Sink is the output of an export. What is never written reads as zeroes.
type Sink interface {
	// Put takes rising offsets.
	Put(p []byte, offset int64) error
	// Finish makes the output complete and durable.
	Finish() error
	// Close discards what it can of an unfinished output.
	Close()
}

// IsStdout reports whether path is -, or another name for standard output.
func IsStdout(path string) bool {
	file, fileErr := os.Stat(path)
	stdout, stdoutErr := os.Stdout.Stat()
	return path == "-" || fileErr == nil && stdoutErr == nil && os.SameFile(file, stdout)
}

// Create returns a Sink of the given length for a file, a device, a pipe or -.
func Create(ctx context.Context, path string, length int64) (Sink, error) {
	if IsStdout(path) {
		return newStdoutSink(length)
	}
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return Replace(path, length, 0o600)
	case err != nil:
		return nil, err
	case isBlockDevice(info):
		return newDeviceSink(path, length)
	}
	// Opening also shows whether a regular file may be overwritten. A named pipe waits for its reader.
	file, err := program.Interruptible(ctx, func() (*os.File, error) { return os.OpenFile(path, os.O_WRONLY, 0) })
	if err != nil {
		return nil, err
	}
	if !info.Mode().IsRegular() {
		return &streamSink{file: file, length: length}, nil
	}
	_ = file.Close()
	if path, err = filepath.EvalSymlinks(path); err != nil {
		return nil, err
	}
	return Replace(path, length, info.Mode().Perm())
}

// streamSink writes every byte in order, to a pipe or a device.
type streamSink struct {
	file            *os.File
	written, length int64
	// claim keeps a device on standard output from being mounted meanwhile.
	claim *os.File
}

func newStdoutSink(length int64) (Sink, error) {
	if _, terminal := progress.Terminal(os.Stdout); terminal {
		return nil, errors.New("standard output is a terminal: redirect it, or name a file")
	}
	s := &streamSink{file: os.Stdout, length: length}
	if info, err := os.Stdout.Stat(); err == nil && isBlockDevice(info) {
		// Any other failure is that of a process that was given a device which it may not open.
		if s.claim, err = claimDevice("/dev/stdout"); errors.Is(err, errInUse) {
			return nil, err
		}
	}
	return s, nil
}

var errInUse = errors.New("is a block device that is mounted or in use")

// claimDevice opens a block device for itself. Linux refuses while the device or one of its partitions
// is mounted, is swap or belongs to another device, and lets none of that begin until it is closed.
func claimDevice(path string) (*os.File, error) {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_EXCL, 0)
	if errors.Is(err, syscall.EBUSY) {
		return nil, fmt.Errorf("%s %w", path, errInUse)
	}
	return file, err
}

func newDeviceSink(path string, length int64) (Sink, error) {
	file, err := claimDevice(path)
	if err != nil {
		return nil, err
	}
	s := &streamSink{file: file, length: length}
	room, err := file.Seek(0, io.SeekEnd)
	if err == nil && room < length {
		err = fmt.Errorf("%s holds %d bytes, fewer than the %d to export", path, room, length)
	}
	if err == nil {
		_, err = file.Seek(0, io.SeekStart)
	}
	if err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

func (s *streamSink) Put(p []byte, offset int64) error {
	for s.written < offset {
		n, err := s.file.Write(zeroes[:min(int64(len(zeroes)), offset-s.written)])
		if err != nil {
			return err
		}
		s.written += int64(n)
	}
	n, err := s.file.Write(p)
	s.written += int64(n)
	return err
}

func (s *streamSink) Finish() error {
	if err := s.Put(nil, s.length); err != nil {
		return err
	}
	if info, err := s.file.Stat(); err != nil || !info.Mode().IsRegular() && !isBlockDevice(info) {
		return err // a pipe has nothing to sync
	}
	return s.file.Sync()
}

func (s *streamSink) Close() {
	_ = s.file.Close()
	if s.claim != nil {
		_ = s.claim.Close()
	}
}
