package shardserver

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/ecvolume/ecvolume/internal/base/vfs"
	"github.com/ecvolume/ecvolume/pkg/shardserver/internal/shardpb"
)

// This file holds the requests that change segments. The Client documents each.

// A checkedRecord has a block that matches the writer's checksum for this shard.
type checkedRecord struct {
	offset, end   int64
	layout        Layout
	header, block []byte
}

// sentRecords is records as a request carries them.
type sentRecords interface {
	GetHeaders() []*shardpb.Header
	GetBlocks() []byte
}

func checkRecords(shard Identity, id SegmentID, received sentRecords) ([]checkedRecord, error) {
	checked, blocks := make([]checkedRecord, len(received.GetHeaders())), received.GetBlocks()
	subSymbols := shard.Code.subSymbols()
	for i, header := range received.GetHeaders() {
		stripe, err := decodeHeader(shard, id, header.GetOffset(), header.GetStored())
		size := stripe.SubSymbolSize * subSymbols
		if err != nil || size > len(blocks) || Checksum(blocks[:size]) != stripe.Checksums[shard.Index] {
			return nil, fmt.Errorf("%w: the record for offset %d does not match its checksums", ErrInvalid, header.GetOffset())
		}
		layout := stripe.Layout()
		checked[i], blocks = checkedRecord{stripe.Offset, layout.End(subSymbols), layout, header.GetStored(), blocks[:size]}, blocks[size:]
	}
	return checked, nil
}

func (s *Store) append(target Target, authority Authority, id SegmentID, records sentRecords) error {
	s.fence.RLock()
	defer s.fence.RUnlock()
	super, err := s.authorized(target, authority)
	if err != nil {
		return err
	}
	return s.extend(super.Identity, id, records)
}

func (s *Store) fill(target Target, id SegmentID, records sentRecords) error {
	s.fence.RLock()
	defer s.fence.RUnlock()
	super, err := s.writable(target)
	if err != nil {
		return err
	}
	return s.extend(super.Identity, id, records)
}

// lockSegment returns the segment with changing held. It has no file yet if the shard holds none of it.
func (s *Store) lockSegment(id SegmentID) *segment {
	for {
		s.mu.Lock()
		seg := s.segments[id]
		if seg == nil {
			seg = &segment{Holding: Holding{Segment: id}}
			s.segments[id] = seg
		}
		s.mu.Unlock()
		seg.changing.Lock()
		if !seg.removed {
			return seg
		}
		seg.changing.Unlock()
	}
}

func (s *Store) unlockSegment(seg *segment) {
	if !seg.created {
		seg.removed = true
		s.mu.Lock()
		delete(s.segments, seg.Segment)
		s.mu.Unlock()
	}
	seg.changing.Unlock()
}

func (s *Store) extend(shard Identity, id SegmentID, received sentRecords) error {
	records, err := checkRecords(shard, id, received)
	if err != nil || len(records) == 0 {
		return err
	}
	seg := s.lockSegment(id)
	defer s.unlockSegment(seg)

	// An offset only ever has one record, so one that is held already needs nothing.
	for len(records) > 0 && records[0].end <= seg.Length {
		records = records[1:]
	}
	if len(records) == 0 {
		return nil
	}
	held := seg.Holding
	for _, record := range records {
		if record.offset != held.Length {
			return fmt.Errorf("%w: segment %v ends at %d, not %d", ErrMissing, id, held.Length, record.offset)
		}
		held.Length = record.end
	}
	write := s.extendFile
	if !seg.created {
		write = s.createFile
	}
	if err := s.noteWrite(write(shard, held, records), held.Length-seg.Length); err != nil {
		return err
	}
	seg.created = true
	s.mu.Lock()
	defer s.mu.Unlock()
	seg.Length = held.Length
	return nil
}

func (s *Store) createFile(shard Identity, held Holding, records []checkedRecord) error {
	return createAtomically(s.dir, segmentName(held.Segment), func(created vfs.File) error {
		file := newSegmentFile(created, shard, held.Segment)
		if err := file.write(encodeMark(file.place, held), markOffset); err != nil {
			return err
		}
		return file.writeRecords(records)
	})
}

func (s *Store) extendFile(shard Identity, held Holding, records []checkedRecord) error {
	file, err := openSegment(s.dir.Update, shard, held.Segment)
	if err != nil {
		return err
	}
	defer file.release()
	if err := file.writeRecords(records); err != nil {
		_ = file.Truncate(markSize + records[0].offset)
		return err
	}
	if err := syncFile(file); err != nil {
		return err
	}
	return file.writeMark(held)
}

func (s *Store) rewrite(target Target, id SegmentID, received sentRecords) error {
	s.fence.RLock()
	defer s.fence.RUnlock()
	super, err := s.writable(target)
	if err != nil {
		return err
	}
	records, err := checkRecords(super.Identity, id, received)
	if err != nil || len(records) == 0 {
		return err
	}
	seg := s.lockSegment(id)
	defer s.unlockSegment(seg)
	for _, record := range records {
		if record.end > seg.Length {
			return fmt.Errorf("%w: segment %v ends at %d", ErrMissing, id, seg.Length)
		}
	}
	return s.updateFile(super.Identity, id, func(file *segmentFile) error {
		for i := range records {
			if err := file.writeRecords(records[i : i+1]); err != nil {
				return err
			}
		}
		return syncFile(file)
	})
}

func (s *Store) updateFile(shard Identity, id SegmentID, update func(*segmentFile) error) error {
	file, err := openSegment(s.dir.Update, shard, id)
	if err == nil {
		defer file.release()
		err = update(file)
	}
	return s.noteWrite(err, 0)
}

// mendMark rewrites a segment's mark if it has rotted. If the file has vanished, the shard forgets the
// segment, so that a repair rebuilds it.
func (s *Store) mendMark(target Target, id SegmentID) error {
	s.fence.RLock()
	defer s.fence.RUnlock()
	super, err := s.addressed(target)
	if err != nil {
		return err
	}
	seg := s.lockSegment(id)
	defer s.unlockSegment(seg)
	file, err := openSegment(s.dir.Open, super.Identity, id)
	if errors.Is(err, fs.ErrNotExist) {
		seg.created = false
		return nil
	}
	if err != nil {
		return err
	}
	defer file.release()
	if _, ok := file.readMark(); ok {
		return nil
	}
	_ = s.noteDamage(fmt.Errorf("%w: the mark of segment %v", ErrDamaged, id))
	if _, err := s.writable(target); err != nil {
		return err
	}
	return s.updateFile(super.Identity, id, func(file *segmentFile) error { return file.writeMark(seg.Holding) })
}

func (s *Store) collect(target Target, epoch uint64, watermark SegmentID, keep map[SegmentID]bool) error {
	s.fence.RLock()
	defer s.fence.RUnlock()
	super, err := s.addressed(target)
	if err != nil {
		return err
	}
	if err := super.Promised.permitsEpoch(epoch); err != nil {
		return err
	}
	for _, held := range s.state(true).Holdings {
		if id := held.Segment; id.Compare(watermark) < 0 && !keep[id] {
			if err := s.remove(id); err != nil {
				return err
			}
		}
	}
	return nil
}

// remove does not sync: a segment that comes back is whole, and is collected again.
func (s *Store) remove(id SegmentID) error {
	seg := s.lockSegment(id)
	defer s.unlockSegment(seg)
	if err := s.dir.Remove(segmentName(id)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	seg.created = false
	return nil
}
