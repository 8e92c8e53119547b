package image

import (
	"bytes"
	"cmp"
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

// Options say how to take an input.
type Options struct {
	// Length, if given, is how much of it to take.
	Length size.Flag
	// Raw takes a packed image as it is, instead of refusing it.
	Raw bool
}

// Source is the input of an import.
type Source struct {
	options Options
	file    *os.File
	// path is empty for standard input and for a stream.
	path string
	// stream reads a pipe or the like, whose length is not known. Otherwise it is nil.
	stream        io.Reader
	start, length int64
}

// Open opens a file, a device, a pipe, or standard input for -. It refuses one that is empty or packed.
func Open(ctx context.Context, path string, options Options) (*Source, error) {
	s := &Source{options: options, file: os.Stdin}
	var err error
	if path != "-" {
		s.path = path
		if s.file, err = program.Interruptible(ctx, func() (*os.File, error) { return os.Open(path) }); err != nil {
			return nil, err
		}
	}
	if err = s.measure(); err == nil {
		err = s.inspect(ctx)
	}
	if err != nil {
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
	length := s.options.Length
	if !info.Mode().IsRegular() && !isBlockDevice(info) {
		s.path, s.stream, s.length = "", s.file, length.Bytes
		return nil
	}
	if s.start, err = s.file.Seek(0, io.SeekCurrent); err != nil {
		return err
	}
	end, err := s.file.Seek(0, io.SeekEnd)
	if err != nil {
		return err
	}
	if s.length = max(end-s.start, 0); length.Given {
		if s.length < length.Bytes {
			return fmt.Errorf("the input has %d bytes, fewer than the %d of --length", s.length, length.Bytes)
		}
		s.length = length.Bytes
	}
	return nil
}

func isBlockDevice(info fs.FileInfo) bool { return info.Mode().Type() == fs.ModeDevice }

// inspect refuses an input that is not what its user takes it for.
func (s *Source) inspect(ctx context.Context) error {
	if s.options.Length.Given && s.length == 0 {
		return nil
	}
	first, last, err := s.ends(ctx)
	if err != nil {
		return err
	}
	if len(first) == 0 { // what a failed download or a failed command in a pipeline leaves
		return fmt.Errorf("%s is empty", cmp.Or(s.path, "the input"))
	}
	if p, packed := recognize(first, last); packed && !s.options.Raw {
		return p.refusal(s.path)
	}
	return nil
}

// ends returns the first sector and, except of a stream, the last. It uses up nothing.
func (s *Source) ends(ctx context.Context) (first, last []byte, err error) {
	if s.stream == nil {
		first, last = make([]byte, min(sector, s.length)), make([]byte, min(sector, s.length))
		return first, last, cmp.Or(s.Fill(first, 0), s.Fill(last, s.length-int64(len(last))))
	}
	wanted := min(sector, cmp.Or(s.length, sector))
	first, err = program.Interruptible(ctx, func() ([]byte, error) { return io.ReadAll(io.LimitReader(s.file, wanted)) })
	s.stream = io.MultiReader(bytes.NewReader(first), s.file)
	return first, nil, err
}

// Fit settles the length, and fails if it is over capacity. Unless the options
// give its length, a stream is measured by copying it to a temporary file.
func (s *Source) Fit(ctx context.Context, capacity int64, terminal io.Writer) error {
	if s.stream != nil && !s.options.Length.Given {
		meter := progress.NewMeter(terminal, "Receiving")
		defer meter.Close()
		spooled, err := program.Interruptible(ctx, func() (*Source, error) { return spool(io.LimitReader(s.stream, capacity+1), meter) })
		if err != nil {
			return fmt.Errorf("copy the input to a temporary file (--length avoids that): %w", err)
		}
		s.Close()
		s.file, s.stream, s.length = spooled.file, nil, spooled.length
		if err := s.inspect(ctx); err != nil { // its end can be seen now
			return err
		}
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
	if s.stream != nil {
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
	input := s.stream
	if input == nil {
		input = io.NewSectionReader(s.file, s.start+offset, int64(len(p)))
	}
	n, err := io.ReadFull(input, p)
	if endedEarly(err) {
		return fmt.Errorf("the input ended after %d of %d bytes", offset+int64(n), s.length)
	}
	return err
}
