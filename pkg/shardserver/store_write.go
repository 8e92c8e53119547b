package shardserver

import (
	"cmp"
	"fmt"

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

// changeSegment gives change the records of a request, and their segment, locked and compared with its file.
func (s *Store) changeSegment(target caller, id SegmentID, received sentRecords, change func(Identity, *segment, []checkedRecord) error) error {
	s.life.RLock()
	defer s.life.RUnlock()
	super, err := s.writable(target)
	if err != nil {
		return err
	}
	records, err := checkRecords(super.Identity, id, received)
	if err != nil || len(records) == 0 {
		return err
	}
	seg, err := s.lockChecked(super.Identity, id)
	if err != nil {
		return err
	}
	defer s.held.unlock(seg)
	// Another request may have failed a sync of this very file meanwhile.
	if err := s.failed(); err != nil {
		return err
	}
	return change(super.Identity, seg, records)
}

func (s *Store) append(target caller, authority Authority, id SegmentID, received sentRecords) error {
	if len(received.GetHeaders()) == 0 {
		s.fence.RLock()
		defer s.fence.RUnlock()
		_, err := s.authorized(target, authority)
		return err
	}
	return s.changeSegment(target, id, received, func(shard Identity, seg *segment, records []checkedRecord) error {
		s.fence.RLock()
		defer s.fence.RUnlock()
		if _, err := s.authorized(target, authority); err != nil {
			return err
		}
		if seg.Uncertain {
			return fmt.Errorf("%w: part of segment %v was lost, and only a repair extends it", ErrMissing, id)
		}
		return s.extend(shard, seg, records)
	})
}

// fill and rewrite rest on no promise, so they do without the fence, and a slow one holds up no commit.
func (s *Store) fill(target caller, id SegmentID, received sentRecords) error {
	return s.changeSegment(target, id, received, s.extend)
}

func (s *Store) extend(shard Identity, seg *segment, records []checkedRecord) error {
	// An offset only ever has one record, so one that is held already needs nothing.
	for len(records) > 0 && records[0].end <= seg.Length {
		records = records[1:]
	}
	if len(records) == 0 {
		return nil
	}
	before, held := seg.Holding, seg.Holding
	for _, record := range records {
		if record.offset != held.Length {
			return fmt.Errorf("%w: segment %v ends at %d, not %d", ErrMissing, seg.Segment, held.Length, record.offset)
		}
		held.Length = record.end
	}
	extension := edit{growth: held.Length - before.Length, apply: func(file *segmentFile) error { return file.extend(before, held, records) }}
	if before.Uncertain {
		extension.suspect = []span{markSpan, {before.Length, held.Length}}
	}
	var err error
	if seg.name == "" {
		err = s.noteWrite(s.createFile(shard, held, records), extension.growth)
	} else {
		err = s.update(shard, seg, extension)
	}
	if err == nil {
		s.held.set(seg, func(f *fileState) { f.Holding, f.name = held, cmp.Or(f.name, segmentName(held.Segment)) })
	}
	return err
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

// extend stores the records that lie between two holdings.
func (f *segmentFile) extend(before, after Holding, records []checkedRecord) error {
	// An uncertain file's mark may be missing or too far, and must not come to vouch for a torn write.
	if before.Uncertain {
		if mark, _ := f.readMark(); mark != before {
			if err := f.writeMark(before); err != nil {
				return err
			}
		}
	}
	if err := f.writeRecords(records); err != nil {
		// What lies past an uncertain length may have been acknowledged, so it stays.
		if !before.Uncertain {
			_ = f.Truncate(markSize + before.Length)
		}
		return err
	}
	if err := syncFile(f); err != nil {
		return err
	}
	return f.writeMark(after)
}

func (s *Store) rewrite(target caller, id SegmentID, received sentRecords) error {
	return s.changeSegment(target, id, received, func(shard Identity, seg *segment, records []checkedRecord) error {
		var overwritten []span
		for _, record := range records {
			if record.end > seg.Length {
				return fmt.Errorf("%w: segment %v ends at %d", ErrMissing, id, seg.Length)
			}
			overwritten = append(overwritten, span{record.offset, record.end})
		}
		return s.update(shard, seg, edit{suspect: overwritten, apply: func(file *segmentFile) error {
			for i := range records {
				if err := file.writeRecords(records[i : i+1]); err != nil {
					return err
				}
			}
			return syncFile(file)
		}})
	})
}
