package image

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"

	"github.com/ecvolume/ecvolume/internal/base/program"
	"github.com/ecvolume/ecvolume/internal/base/size"
	"github.com/ecvolume/ecvolume/internal/cli/progress"
)

// Source is the input of an import.
type Source struct {
	file *os.File
	// stream is set for a pipe or the like, whose length is not known.
	stream        bool
	start, length int64
}

// Open opens a file, a device, a pipe, or standard input for -.
func Open(ctx context.Context, path string) (*Source, error) {
	s := &Source{file: os.Stdin}
	var err error
	if path != "-" {
		if s.file, err = program.Interruptible(ctx, func() (*os.File, error) { return os.Open(path) }); err != nil {
			return nil, err
		}
	}
	if err := s.measure(); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

// Close closes the input.
func (s *Source) Close() { _ = s.file.Close() }

// Length is known once Fit has succeeded.
func (s *Source) Length() int64 { return s.length }

func (s *Source) measure() error {
	info, err := s.file.Stat()
	if err != nil {
		return err
	}
	if info.IsDir() {
		return fmt.Errorf("%s is a directory", s.file.Name())
	}
	if s.stream = !info.Mode().IsRegular() && info.Mode().Type() != fs.ModeDevice; s.stream {
		return nil
	}
	if s.start, err = s.file.Seek(0, io.SeekCurrent); err != nil {
		return err
	}
	end, err := s.file.Seek(0, io.SeekEnd)
	s.length = max(end-s.start, 0)
	return err
}

// Fit settles the length, and fails if it is over capacity. Unless the flag
// --length gives it, a stream is measured by copying it to a temporary file.
func (s *Source) Fit(ctx context.Context, capacity int64, length size.Flag, terminal io.Writer) error {
	switch {
	case length.Given && !s.stream && s.length < length.Bytes:
		return fmt.Errorf("the input has %d bytes, fewer than the %d of --length", s.length, length.Bytes)
	case length.Given:
		s.length = length.Bytes
	case s.stream:
		meter := progress.NewMeter(terminal, "Receiving")
		defer meter.Close()
		spooled, err := program.Interruptible(ctx, func() (*Source, error) { return spool(io.LimitReader(s.file, capacity+1), meter) })
		if err != nil {
			return fmt.Errorf("copy the input to a temporary file (--length avoids that): %w", err)
		}
		s.Close()
		*s = *spooled
	}
	if s.length > capacity {
		return fmt.Errorf("the input is larger than the volume, which holds %s (%d bytes)", size.Format(capacity), capacity)
	}
	return nil
}

// spool copies input to a sparse file with no name.
func spool(input io.Reader, meter *progress.Meter) (*Source, error) {
	file, err := os.CreateTemp("", "ecvolume-import-")
	if err != nil {
		return nil, err
	}
	spooled := &Source{file: file}
	err = os.Remove(file.Name())
	chunk := make([]byte, ChunkSize)
	for n := len(chunk); err == nil && n == len(chunk); {
		n, err = io.ReadFull(input, chunk)
		if err == nil || endedEarly(err) {
			err = writeSparse(file, chunk[:n], spooled.length)
		}
		spooled.length += int64(n)
		meter.Update(spooled.length, 0)
	}
	if err == nil {
		err = file.Truncate(spooled.length)
	}
	if err != nil {
		spooled.Close()
		return nil, err
	}
	return spooled, nil
}

func endedEarly(err error) bool { return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) }

// SkipHole returns the offset of the first chunk that may hold data, from the
// chunk at offset on.
func (s *Source) SkipHole(offset int64) int64 {
	if s.stream {
		return offset
	}
	data, err := s.file.Seek(s.start+offset, unix.SEEK_DATA)
	switch {
	case errors.Is(err, unix.ENXIO):
		// Read the last chunk all the same, to notice a file that has shrunk.
		data = s.length - 1
	case err != nil: // holes are unknown here
		return offset
	default:
		data = min(data-s.start, s.length-1)
	}
	return max(offset, data-data%ChunkSize)
}

// Fill reads all of p from offset. A stream must be read in order.
func (s *Source) Fill(p []byte, offset int64) error {
	var input io.Reader = s.file
	if !s.stream {
		input = io.NewSectionReader(s.file, s.start+offset, int64(len(p)))
	}
	n, err := io.ReadFull(input, p)
	if endedEarly(err) {
		return fmt.Errorf("the input ended after %d of %d bytes", offset+int64(n), s.length)
	}
	return err
}
