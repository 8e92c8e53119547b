package shardserver

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"hash/crc32"
)

// A record is one shard's part of a stripe: the header, which is the same on all shards, then the block.
// Integers are little-endian.
//
//	header  | header size (4) | sub-symbol size (4) | n block checksums (4 each) | descriptor | CRC (4) |
//	block   | sub-symbol 0 | sub-symbol 1 | ... | sub-symbol ℓ-1 |
//	sub-symbol | piece (4096) | CRC (4) | ... | last piece (up to 4096) | CRC (4) |
//
// Each CRC is a CRC32C that also covers its place (see place), so data that lands elsewhere fails it.
const (
	checksumSize = 4
	headerPrefix = 8
	pieceSize    = 4096
)

// Limits on a record.
const (
	// SubSymbolUnit divides the size of every sub-symbol.
	SubSymbolUnit = 64
	// MaxBlockSize is the size of the largest block.
	MaxBlockSize = 8 << 20
	// MaxDescriptorSize is the size of the largest descriptor.
	MaxDescriptorSize = 1 << 20

	maxSegmentLength = 1 << 40
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Checksum returns a block's checksum, for Stripe.Checksums.
func Checksum(block []byte) uint32 { return crc32.Checksum(block, castagnoli) }

// A SegmentID names a segment.
type SegmentID struct{ Epoch, Number uint64 }

// Compare returns -1, 0 or +1, as cmp.Compare does.
func (id SegmentID) Compare(other SegmentID) int {
	return cmp.Or(cmp.Compare(id.Epoch, other.Epoch), cmp.Compare(id.Number, other.Number))
}

func (id SegmentID) String() string { return fmt.Sprintf("%016x-%016x", id.Epoch, id.Number) }

// A Stripe is a record's header, and its offset in the segment.
type Stripe struct {
	Offset        int64
	SubSymbolSize int
	// Checksums holds the writer's Checksum of each of the n blocks.
	Checksums []uint32
	// Descriptor tells the engine what the stripe holds.
	Descriptor []byte
}

// Layout returns where the stripe's block lies.
func (s Stripe) Layout() Layout {
	headerSize := headerPrefix + checksumSize*len(s.Checksums) + len(s.Descriptor) + checksumSize
	return Layout{BlockOffset: s.Offset + int64(headerSize), SubSymbolSize: s.SubSymbolSize}
}

// A Layout is all that it takes to read from a block.
type Layout struct {
	BlockOffset   int64
	SubSymbolSize int
}

// End returns the offset of the next record.
func (l Layout) End(subSymbols int) int64 {
	return l.BlockOffset + int64(subSymbols*storedSize(l.SubSymbolSize))
}

func (l Layout) valid(subSymbols int) bool {
	return l.BlockOffset >= 0 && l.BlockOffset <= maxSegmentLength &&
		l.SubSymbolSize >= 0 && l.SubSymbolSize%SubSymbolUnit == 0 && l.SubSymbolSize <= MaxBlockSize/subSymbols
}

// storedSize returns the size of a sub-symbol with its checksums.
func storedSize(size int) int { return size + (size+pieceSize-1)/pieceSize*checksumSize }

// A piece is the bytes [from, to) of a block, stored at offset in the segment and followed by their checksum.
type piece struct {
	from, to int
	offset   int64
}

func (p piece) end() int64 { return p.offset + int64(p.to-p.from+checksumSize) }

func (l Layout) pieceAt(position int) piece {
	subSymbol, within := position/l.SubSymbolSize, position%l.SubSymbolSize/pieceSize*pieceSize
	from := subSymbol*l.SubSymbolSize + within
	return piece{
		from:   from,
		to:     from + min(pieceSize, l.SubSymbolSize-within),
		offset: l.BlockOffset + int64(subSymbol*storedSize(l.SubSymbolSize)+storedSize(within)),
	}
}

// A Record is a stripe's header with one of its blocks.
type Record struct {
	Stripe Stripe
	Block  []byte
}

// everyShard stands for the index in the place of a header.
const everyShard = 0xff

// A place binds checksums to one segment of one shard of one volume.
type place struct {
	prefix uint32
	offset [8]byte
}

func placeOf(volume VolumeID, index int, segment SegmentID) *place {
	name := append(make([]byte, 0, 33), volume[:]...)
	name = append(name, byte(index))
	name = binary.LittleEndian.AppendUint64(name, segment.Epoch)
	name = binary.LittleEndian.AppendUint64(name, segment.Number)
	return &place{prefix: Checksum(name)}
}

func (p *place) checksum(offset int64, data []byte) uint32 {
	binary.LittleEndian.PutUint64(p.offset[:], uint64(offset))
	return crc32.Update(crc32.Update(p.prefix, castagnoli, p.offset[:]), castagnoli, data)
}

// seal appends the checksum of buf[start:], which is stored at offset.
func (p *place) seal(buf []byte, start int, offset int64) []byte {
	return binary.LittleEndian.AppendUint32(buf, p.checksum(offset, buf[start:]))
}

// intact reports whether sealed ends in the checksum of the rest.
func (p *place) intact(sealed []byte, offset int64) bool {
	end := len(sealed) - checksumSize
	return binary.LittleEndian.Uint32(sealed[end:]) == p.checksum(offset, sealed[:end])
}

func encodeHeader(volume VolumeID, segment SegmentID, stripe Stripe) []byte {
	size := stripe.Layout().BlockOffset - stripe.Offset
	buf := binary.LittleEndian.AppendUint32(make([]byte, 0, size), uint32(size))
	buf = binary.LittleEndian.AppendUint32(buf, uint32(stripe.SubSymbolSize))
	for _, checksum := range stripe.Checksums {
		buf = binary.LittleEndian.AppendUint32(buf, checksum)
	}
	buf = append(buf, stripe.Descriptor...)
	return placeOf(volume, everyShard, segment).seal(buf, 0, stripe.Offset)
}

// headerSize reads the size that a header starts with, or returns 0 if it cannot be one.
func headerSize(buf []byte, n int) int {
	least := headerPrefix + checksumSize*n + checksumSize
	if len(buf) < headerPrefix {
		return 0
	}
	if size := int(binary.LittleEndian.Uint32(buf)); size >= least && size <= least+MaxDescriptorSize {
		return size
	}
	return 0
}

// decodeHeader returns a Stripe whose descriptor is part of buf.
func decodeHeader(id Identity, segment SegmentID, offset int64, buf []byte) (Stripe, error) {
	if size := headerSize(buf, id.Code.N); size == 0 || size != len(buf) ||
		!placeOf(id.Volume, everyShard, segment).intact(buf, offset) {
		return Stripe{}, fmt.Errorf("%w: header at %d in segment %v", ErrDamaged, offset, segment)
	}
	stripe := Stripe{
		Offset:        offset,
		SubSymbolSize: int(binary.LittleEndian.Uint32(buf[4:])),
		Checksums:     make([]uint32, id.Code.N),
		Descriptor:    buf[headerPrefix+checksumSize*id.Code.N : len(buf)-checksumSize],
	}
	for i := range stripe.Checksums {
		stripe.Checksums[i] = binary.LittleEndian.Uint32(buf[headerPrefix+checksumSize*i:])
	}
	if offset < 0 || offset > maxSegmentLength || !stripe.Layout().valid(id.Code.subSymbols()) {
		return Stripe{}, fmt.Errorf("%w: sub-symbols of %d bytes at %d", ErrDamaged, stripe.SubSymbolSize, offset)
	}
	return stripe, nil
}
