package testbed

import (
	"encoding/binary"
	"maps"
	"slices"

	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// The parts of a segment's file, as docs/format.md gives them.
const (
	// MarkSize is where a file's first record starts.
	MarkSize = 24

	markLengthAt   = 8
	markChecksumAt = 20
	headerPrefix   = 8
)

// Segments returns the names of a shard's segment files, in the order of the log.
func (m *Machine) Segments() []string {
	sizes, _ := m.SegmentBytes()
	return slices.Sorted(maps.Keys(sizes))
}

// RollBackMark gives a segment the intact mark that it had one stripe ago, as a disk does that loses a synced write.
// It returns the size that the file had then.
func (m *Machine) RollBackMark(name string, subSymbols int) (size int64) {
	m.Disk.Tamper(name, func(file []byte) []byte {
		if len(file) < MarkSize {
			return file
		}
		mark, records := file[:MarkSize], file[MarkSize:]
		length, previous := int64(binary.LittleEndian.Uint64(mark[markLengthAt:])), int64(0)
		at := int64(0)
		for at < length && at+headerPrefix <= int64(len(records)) {
			headerSize, subSymbolSize := binary.LittleEndian.Uint32(records[at:]), binary.LittleEndian.Uint32(records[at+4:])
			previous, at = at, shardserver.Layout{BlockOffset: at + max(1, int64(headerSize)), SubSymbolSize: int(subSymbolSize)}.End(subSymbols)
		}
		if at != length {
			// A header is damaged or the file is cut, and no mark was ever anywhere but at the end of a stripe.
			size = int64(len(file))
			return file
		}
		// A CRC changes by the same bits whatever came before, so the mark's place need not be known.
		checksum := binary.LittleEndian.Uint32(mark[markChecksumAt:]) ^ shardserver.Checksum(mark[:markChecksumAt])
		binary.LittleEndian.PutUint64(mark[markLengthAt:], uint64(previous))
		binary.LittleEndian.PutUint32(mark[markChecksumAt:], checksum^shardserver.Checksum(mark[:markChecksumAt]))
		size = MarkSize + previous
		return file
	})
	return size
}
