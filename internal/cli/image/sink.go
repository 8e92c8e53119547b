package image

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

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
func Create(path string, length int64) (Sink, error) {
	if IsStdout(path) {
		if _, terminal := progress.Terminal(os.Stdout); terminal {
			return nil, errors.New("standard output is a terminal: redirect it, or name a file")
		}
		return &streamSink{file: os.Stdout, length: length}, nil
	}
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return Replace(path, length, 0o600)
	case err != nil:
		return nil, err
	}
	// Opening also shows whether a regular file may be overwritten.
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return nil, err
	}
	if !info.Mode().IsRegular() {
		return newDeviceSink(file, info.Mode().Type() == fs.ModeDevice, length)
	}
	_ = file.Close()
	if path, err = filepath.EvalSymlinks(path); err != nil {
		return nil, err
	}
	return Replace(path, length, info.Mode().Perm())
}

type fileSink struct {
	file *os.File
	path string
}

// Replace returns a Sink that fills a sparse file beside path, and renames it
// to path when it is finished.
func Replace(path string, length int64, mode fs.FileMode) (Sink, error) {
	file, err := os.CreateTemp(filepath.Dir(path), ".ecvolume-")
	if err != nil {
		return nil, fmt.Errorf("create %s: %w", path, errors.Unwrap(err))
	}
	s := &fileSink{file, path}
	_ = file.Chmod(mode) // not every file system has modes
	if err := file.Truncate(length); err != nil {
		s.Close()
		return nil, fmt.Errorf("make %s %d bytes long: %w", path, length, errors.Unwrap(err))
	}
	return s, nil
}

func (s *fileSink) Put(p []byte, offset int64) error { return writeSparse(s.file, p, offset) }

func writeSparse(file *os.File, p []byte, offset int64) error {
	const fileBlock = 4 << 10
	for at, data := range DataRuns(p, fileBlock) {
		if _, err := file.WriteAt(data, offset+at); err != nil {
			return err
		}
	}
	return nil
}

func (s *fileSink) Finish() error {
	if err := s.file.Sync(); err != nil {
		return err
	}
	if err := os.Rename(s.file.Name(), s.path); err != nil {
		return err
	}
	dir, err := os.Open(filepath.Dir(s.path))
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

func (s *fileSink) Close() {
	_ = s.file.Close()
	_ = os.Remove(s.file.Name())
}

// streamSink writes every byte in order, to a pipe or a device.
type streamSink struct {
	file            *os.File
	written, length int64
}

func newDeviceSink(file *os.File, block bool, length int64) (Sink, error) {
	s := &streamSink{file: file, length: length}
	if !block {
		return s, nil
	}
	room, err := file.Seek(0, io.SeekEnd)
	if err == nil && room < length {
		err = fmt.Errorf("%s holds %d bytes, fewer than the %d to export", file.Name(), room, length)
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
	if info, err := s.file.Stat(); err != nil || !info.Mode().IsRegular() && info.Mode().Type() != fs.ModeDevice {
		return err // a pipe has nothing to sync
	}
	return s.file.Sync()
}

func (s *streamSink) Close() { _ = s.file.Close() }
