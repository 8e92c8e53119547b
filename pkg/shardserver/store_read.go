package shardserver

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"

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
	store  *Store
	shard  Identity
	file   *segmentFile
	length int64
}

func (s *Store) newReader(target Target) (*segmentReader, error) {
	super, err := s.addressed(target)
	return &segmentReader{store: s, shard: super.Identity}, err
}

func (r *segmentReader) close() {
	if r.file != nil {
		r.file.release()
		r.file = nil
	}
}

// seek opens a segment, of which the shard must hold end bytes.
func (r *segmentReader) seek(id SegmentID, end int64) (err error) {
	if r.file == nil || r.file.id != id {
		r.close()
		r.length = 0
		r.store.mu.Lock()
		if seg := r.store.segments[id]; seg != nil {
			r.length = seg.Length
		}
		r.store.mu.Unlock()
		if r.length == 0 {
			return ErrMissing
		}
		if r.file, err = openSegment(r.store.dir.Open, r.shard, id); errors.Is(err, fs.ErrNotExist) {
			return ErrMissing
		}
	}
	if err == nil && end > r.length {
		return ErrMissing
	}
	return err
}

func (r *segmentReader) read(id SegmentID, layout Layout, from int, into []byte) error {
	subSymbols := r.shard.Code.subSymbols()
	if !layout.valid(subSymbols) || from+len(into) > layout.SubSymbolSize*subSymbols {
		return ErrInvalid
	}
	if err := r.seek(id, layout.End(subSymbols)); err != nil {
		return err
	}
	return r.store.noteDamage(r.file.readBlock(layout, from, into))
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
func (s *Store) read(target Target, ranges []*shardpb.Range, buf []byte) (*shardpb.ReadResponse, error) {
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

func (s *Store) headers(target Target, id SegmentID, from, to int64) (headers [][]byte, err error) {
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
	for size := 0; from < min(to, reader.length) && size < maxHeaderBytes && len(headers) < maxHeaders; {
		stripe, header, err := reader.file.readHeader(from)
		if err != nil && len(headers) == 0 {
			return nil, s.noteDamage(err)
		}
		if err != nil {
			break
		}
		headers, size = append(headers, header), size+len(header)
		from = stripe.Layout().End(reader.shard.Code.subSymbols())
	}
	return headers, nil
}

func (s *Store) verify(target Target, id SegmentID, records []*shardpb.Header) (failed failures, err error) {
	if len(records) == 0 {
		return nil, s.mendSuperblock(target)
	}
	reader, err := s.newReader(target)
	if err != nil {
		return nil, err
	}
	defer reader.close()
	stripes, total := make([]Stripe, len(records)), 0
	for i, record := range records {
		if stripes[i], err = decodeHeader(reader.shard, id, record.GetOffset(), record.GetStored()); err != nil {
			return nil, fmt.Errorf("%w: the header for offset %d does not match its checksum", ErrInvalid, record.GetOffset())
		}
		if total += stripes[i].SubSymbolSize * reader.shard.Code.subSymbols(); total > maxVerifyBytes {
			return nil, fmt.Errorf("%w: more than %d bytes to verify", ErrInvalid, maxVerifyBytes)
		}
	}
	// A shard that cannot mend its mark says why in its State, and its blocks are still worth checking.
	_ = s.mendMark(target, id)
	var block []byte
	for i, stripe := range stripes {
		size := stripe.SubSymbolSize * reader.shard.Code.subSymbols()
		if size > len(block) {
			block = make([]byte, size)
		}
		if err := reader.verify(id, stripe, records[i].GetStored(), block[:size]); err != nil {
			failed.add(i, err)
		}
	}
	return failed, nil
}

func (r *segmentReader) verify(id SegmentID, stripe Stripe, header, block []byte) error {
	if err := r.read(id, stripe.Layout(), 0, block); err != nil {
		return err
	}
	_, stored, err := r.file.readHeader(stripe.Offset)
	if err == nil && (!bytes.Equal(stored, header) || Checksum(block) != stripe.Checksums[r.shard.Index]) {
		err = fmt.Errorf("%w: the record at %d in segment %v is not the writer's", ErrDamaged, stripe.Offset, id)
	}
	return r.store.noteDamage(err)
}
