package shardserver

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/ecvolume/ecvolume/internal/base/bufpool"
	"github.com/ecvolume/ecvolume/internal/base/vfs"
)

// A segment's file starts with a mark, and its records follow. Offsets in a segment count from the mark's end.
//
//	mark | "ECVSEGMT" | length (8) | flags (4) | CRC (4) |
//
// The mark is written only after the records it covers are synced, and is synced before they are acknowledged.
// So bad bytes within it are damage and never a torn write. Whole records beyond it count all the same: see judge.
const (
	markMagic     = "ECVSEGMT"
	markSize      = 24
	markOffset    = -markSize
	flagUncertain = 1

	segmentSuffix = ".segment"
)

// A Holding is the prefix of a segment that a shard has.
type Holding struct {
	Segment SegmentID
	Length  int64
	// Uncertain means that the length may have been greater: damage hid it, or the file was cut short, vanished or
	// cannot be read. What is intact beyond the length can still be read.
	Uncertain bool
}

func segmentName(id SegmentID) string { return id.String() + segmentSuffix }

func parseSegmentName(name string) (id SegmentID, ok bool) {
	_, err := fmt.Sscanf(strings.TrimSuffix(name, segmentSuffix), "%16x-%16x", &id.Epoch, &id.Number)
	return id, err == nil && segmentName(id) == name
}

// A segmentFile is a segment that is open for one request.
type segmentFile struct {
	vfs.File
	shard Identity
	id    SegmentID
	place *place
}

func openSegment(open func(string) (vfs.File, error), name string, shard Identity, id SegmentID) (*segmentFile, error) {
	file, err := open(name)
	if err != nil {
		return nil, err
	}
	return newSegmentFile(file, shard, id), nil
}

func newSegmentFile(file vfs.File, shard Identity, id SegmentID) *segmentFile {
	return &segmentFile{File: file, shard: shard, id: id, place: placeOf(shard.Volume, shard.Index, id)}
}

// release closes the file. Whatever had to be durable was synced, so a failure tells nothing.
func (f *segmentFile) release() { _ = f.Close() }

func (f *segmentFile) read(buf []byte, offset int64) error {
	if _, err := f.ReadAt(buf, markSize+offset); err != nil {
		return fmt.Errorf("%w: segment %v at %d: %w", ErrDamaged, f.id, offset, err)
	}
	return nil
}

func (f *segmentFile) write(buf []byte, offset int64) error {
	_, err := f.WriteAt(buf, markSize+offset)
	return err
}

func encodeMark(at *place, held Holding) []byte {
	var flags uint32
	if held.Uncertain {
		flags = flagUncertain
	}
	buf := binary.LittleEndian.AppendUint64([]byte(markMagic), uint64(held.Length))
	return at.seal(binary.LittleEndian.AppendUint32(buf, flags), 0, markOffset)
}

func (f *segmentFile) writeMark(held Holding) error {
	if err := f.write(encodeMark(f.place, held), markOffset); err != nil {
		return err
	}
	return syncFile(f)
}

func (f *segmentFile) readMark() (held Holding, ok bool) {
	buf := make([]byte, markSize)
	if f.read(buf, markOffset) != nil || string(buf[:8]) != markMagic || !f.place.intact(buf, markOffset) {
		return Holding{}, false
	}
	length := binary.LittleEndian.Uint64(buf[8:])
	return Holding{
		Segment: f.id, Length: int64(length), Uncertain: binary.LittleEndian.Uint32(buf[16:])&flagUncertain != 0,
	}, length <= maxSegmentLength
}

// likelyHeaderSize spares most headers a second read.
const likelyHeaderSize = 256

func (f *segmentFile) readHeader(offset int64) (Stripe, []byte, error) {
	buf := make([]byte, likelyHeaderSize)
	got, err := f.ReadAt(buf, markSize+offset)
	if err != nil && !errors.Is(err, io.EOF) {
		return Stripe{}, nil, fmt.Errorf("%w: segment %v at %d: %w", ErrDamaged, f.id, offset, err)
	}
	size := headerSize(buf[:got], f.shard.Code.N)
	if size > got {
		buf = make([]byte, size)
		if err := f.read(buf, offset); err != nil {
			return Stripe{}, nil, err
		}
	}
	stripe, err := decodeHeader(f.shard, f.id, offset, buf[:size])
	return stripe, buf[:size], err
}

// readBlock fills into from the block's byte from on. It reads only the pieces that hold those, and checks each.
func (f *segmentFile) readBlock(layout Layout, from int, into []byte) error {
	// Twice the size leaves room for checksums, and for the rest of the pieces at both ends.
	scratch := bufpool.Get(2 * min(scratchSize, len(into)+2*pieceSize))
	defer bufpool.Put(scratch)
	for len(into) > 0 {
		count := min(len(into), scratchSize)
		start := layout.pieceAt(from).offset
		stored := scratch[:layout.pieceAt(from+count-1).end()-start]
		if err := f.read(stored, start); err != nil {
			return err
		}
		for end := from + count; from < end; {
			p := layout.pieceAt(from)
			sealed := stored[p.offset-start : p.end()-start]
			if !f.place.intact(sealed, p.offset) {
				return fmt.Errorf("%w: checksum fails at %d in segment %v", ErrDamaged, p.offset, f.id)
			}
			copied := copy(into, sealed[from-p.from:min(p.to, end)-p.from])
			from, into = from+copied, into[copied:]
		}
	}
	return nil
}

// writeRecords stores records, which follow one another, without syncing.
func (f *segmentFile) writeRecords(records []checkedRecord) error {
	scratch := bufpool.Get(2 * scratchSize)
	defer bufpool.Put(scratch)
	buf, offset := scratch[:0], records[0].offset
	flush := func() error {
		err := f.write(buf, offset)
		buf, offset = scratch[:0], offset+int64(len(buf))
		return err
	}
	for _, record := range records {
		buf = append(buf, record.header...)
		for position := 0; position < len(record.block); {
			if len(buf) >= scratchSize {
				if err := flush(); err != nil {
					return err
				}
			}
			p := record.layout.pieceAt(position)
			buf = f.place.seal(append(buf, record.block[p.from:p.to]...), len(buf), p.offset)
			position = p.to
		}
	}
	return flush()
}

// scratchSize is small enough to stay in a core's cache between the copy and the checksum.
const scratchSize = 256 << 10
