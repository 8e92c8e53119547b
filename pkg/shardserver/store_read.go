package shardserver

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/ecvolume/ecvolume/internal/base/vfs"
	"github.com/ecvolume/ecvolume/pkg/shardserver/internal/shardpb"
)

// This file holds the requests that read segments. The Client documents each.

// Limits on one request. The Client splits a larger Read by itself.
const (
	maxReadBytes   = MaxBlockSize
	maxReadRanges  = 16384
	maxHeaders     = 4096
	maxHeaderBytes = 1 << 20
	maxVerifyBytes = 64 << 20
)

// A segmentReader keeps the last segment that a request touched open.
type segmentReader struct {
	store *Store
	shard Identity
	open  func(name string) (vfs.File, error)
	file  *segmentFile
	held  Holding // of file
}

func (s *Store) newReader(target caller) (*segmentReader, error) {
	super, err := s.addressed(target)
	return &segmentReader{store: s, shard: super.Identity, open: s.dir.Open}, err
}

func (r *segmentReader) close() {
	if r.file != nil {
		r.file.release()
		r.file = nil
	}
}

// seek opens a segment, of which the shard must hold end bytes or be uncertain.
func (r *segmentReader) seek(id SegmentID, end int64) error {
	if r.file == nil || r.file.id != id {
		r.close()
		err := r.openFile(id)
		if err != nil && !errors.Is(err, ErrMissing) && r.store.held.get(id).trouble == nil {
			// The file has just vanished or broken, or is being replaced.
			if err = r.store.recheck(r.shard, id); err == nil {
				err = r.openFile(id)
			}
		}
		if err != nil {
			return openError(id, err)
		}
	}
	if end > r.held.Length && !r.held.Uncertain {
		return ErrMissing
	}
	return nil
}

func (r *segmentReader) openFile(id SegmentID) (err error) {
	known := r.store.held.get(id)
	if known.name == "" {
		return ErrMissing
	}
	if known.trouble != nil {
		// Only this tells a file from a pipe, whose opening would wait for ever.
		if _, err := r.store.dir.Size(known.name); err != nil {
			return err
		}
	}
	r.held = known.Holding
	r.file, err = openSegment(r.open, known.name, r.shard, id)
	return err
}

// openError calls a file neither missing nor damaged if it may well be whole, since clients give such data up.
func openError(id SegmentID, err error) error {
	switch {
	case errors.Is(err, ErrMissing), errors.Is(err, fs.ErrNotExist):
		return ErrMissing
	case errors.Is(err, fs.ErrPermission), exhausted(err):
		return err
	}
	return fmt.Errorf("%w: segment %v: %w", ErrDamaged, id, err)
}

// explain sorts out a failure to read the open segment up to end.
func (r *segmentReader) explain(err error, end int64) error {
	if err == nil {
		return nil
	}
	if end <= r.held.Length {
		if size, sizeErr := r.file.Size(); sizeErr != nil || size < markSize+r.held.Length {
			if err := r.store.recheck(r.shard, r.file.id); err != nil {
				return err
			}
			r.held = r.store.held.get(r.file.id).Holding
		}
	}
	if end > r.held.Length && !readFailed(err) {
		return ErrMissing
	}
	return r.store.noteDamage(err)
}

func (r *segmentReader) read(id SegmentID, layout Layout, from int, into []byte) error {
	subSymbols := r.shard.Code.subSymbols()
	if !layout.valid(subSymbols) || from+len(into) > layout.SubSymbolSize*subSymbols {
		return ErrInvalid
	}
	end := layout.End(subSymbols)
	if err := r.seek(id, end); err != nil {
		return err
	}
	if len(into) == 0 && end > r.held.Length {
		return ErrMissing // no checksum would show that it is there
	}
	return r.explain(r.file.readBlock(layout, from, into), end)
}

// readSize returns the bytes that the ranges add up to.
func readSize(ranges []*shardpb.Range) (size int, err error) {
	for _, r := range ranges {
		size += int(r.GetLength())
	}
	if size > maxReadBytes || len(ranges) > maxReadRanges {
		return 0, fmt.Errorf("%w: %d bytes in %d ranges; the limits are %d and %d",
			ErrInvalid, size, len(ranges), maxReadBytes, maxReadRanges)
	}
	return size, nil
}

// read answers into buf, which has the ranges' readSize.
func (s *Store) read(target caller, ranges []*shardpb.Range, buf []byte) (*shardpb.ReadResponse, error) {
	reader, err := s.newReader(target)
	if err != nil {
		return nil, err
	}
	defer reader.close()
	var (
		failed failures
		id     SegmentID
		filled int
	)
	for i, r := range ranges {
		if r.GetSegment() != nil {
			id = segmentFromProto(r.GetSegment())
		}
		into := buf[filled : filled+int(r.GetLength())]
		layout := Layout{r.GetBlockOffset(), int(r.GetSubSymbolSize())}
		if err := reader.read(id, layout, int(r.GetFrom()), into); err != nil {
			failed.add(i, err)
		} else {
			filled += len(into)
		}
	}
	return &shardpb.ReadResponse{Data: buf[:filled], Checksum: Checksum(buf[:filled]), Failures: failed}, nil
}

type failures map[uint32]shardpb.Reason

func (f *failures) add(i int, err error) {
	if *f == nil {
		*f = failures{}
	}
	(*f)[uint32(i)], _ = reasonOf(err)
}

func (s *Store) headers(target caller, id SegmentID, from, to int64) (headers [][]byte, err error) {
	reader, err := s.newReader(target)
	if err != nil {
		return nil, err
	}
	defer reader.close()
	if from < 0 || from >= to {
		return nil, fmt.Errorf("%w: headers from %d to %d", ErrInvalid, from, to)
	}
	if err := reader.seek(id, from+1); err != nil {
		return nil, err
	}
	if !reader.held.Uncertain {
		to = min(to, reader.held.Length)
	}
	for size := 0; from < to && size < maxHeaderBytes && len(headers) < maxHeaders; {
		stripe, header, err := reader.file.readHeader(from)
		if err != nil && len(headers) == 0 {
			return nil, reader.explain(err, from+1)
		}
		if err != nil {
			break
		}
		headers, size = append(headers, header), size+len(header)
		from = stripe.Layout().End(reader.shard.Code.subSymbols())
	}
	return headers, nil
}
