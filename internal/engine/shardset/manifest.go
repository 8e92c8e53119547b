package shardset

import (
	"encoding/binary"
	"fmt"
	"math"
	"slices"

	"github.com/ecvolume/ecvolume/internal/engine/lineage"
	"github.com/ecvolume/ecvolume/internal/engine/wire"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

const maxSegmentLength = math.MaxUint32

// A SegmentKind says what a segment's stripes hold.
type SegmentKind int

// The kinds of segment. The numbers are stored.
const (
	DataSegment       SegmentKind = 0
	CheckpointSegment SegmentKind = 1
)

// A Segment is a manifest's entry.
type Segment struct {
	ID     shardserver.SegmentID
	Kind   SegmentKind
	Length int64
}

// An Origin is the snapshot of another volume that a volume began as a copy of. It is zero if there is none.
type Origin struct {
	Snapshot lineage.SnapshotID
	// Copied is an offset below which the copy is whole.
	Copied int64
	State  CopyState
}

// A CopyState says how far a copy is.
type CopyState int

// The states of a copy. The numbers are stored.
const (
	// CopyUnfinished has only part of the snapshot.
	CopyUnfinished CopyState = 1
	// CopyFinished has all of it, and nothing else.
	CopyFinished CopyState = 2
	// CopyUsed has had another writer since.
	CopyUsed CopyState = 3
)

// A Manifest is the root of a volume. It lists only stripes that were acknowledged or settled before it was
// made, so it is valid even if it reached a single shard.
type Manifest struct {
	Capacity       int64
	SparePercent   int
	MinWriteShards int
	// HoldsData is set once the volume must never be given a new file system.
	HoldsData bool
	// Tree has the snapshots. Unless it and Origin are zero, feature.Snapshots is on.
	Tree   lineage.Tree
	Origin Origin

	// Segments is in the order of the log. Numbers rise across epochs too.
	Segments []Segment
	// ReplayFrom is the number of the first segment that the checkpoint may not reflect.
	ReplayFrom uint64
	// Watermark is above every segment made so far. An unlisted segment below it is garbage.
	Watermark shardserver.SegmentID
	// WriteSet has the incarnation of each shard that takes the last segment, the tail, and zero for the others.
	// The tail may have grown past its listed length. With no WriteSet the log is closed, and there is no tail.
	WriteSet shardserver.Roster
}

const (
	flagHoldsData = 1 << iota
	flagTree
	flagOrigin
)

// Encode returns the stored form: unsigned varints, then their CRC32C.
//
//	capacity, spare percent, w, flags, replay from, watermark epoch, watermark number,
//	write set size (0 or n), each incarnation,
//	segment count, and for each: epoch minus the one before, number minus the one before, kind, length,
//	as the flags say: the tree, the origin's snapshot, offset and state
func (m Manifest) Encode() []byte {
	var flags uint64
	for bit, isSet := range []bool{m.HoldsData, !m.Tree.IsZero(), m.Origin != Origin{}} {
		if isSet {
			flags |= 1 << bit
		}
	}
	buf := wire.Append(nil, m.Capacity, int64(m.SparePercent), int64(m.MinWriteShards))
	buf = wire.Append(buf, flags, m.ReplayFrom, m.Watermark.Epoch, m.Watermark.Number, uint64(len(m.WriteSet)))
	buf = wire.Append(buf, m.WriteSet...)
	buf = wire.Append(buf, len(m.Segments))
	var last shardserver.SegmentID
	for _, s := range m.Segments {
		buf = wire.Append(buf, s.ID.Epoch-last.Epoch, s.ID.Number-last.Number, uint64(s.Kind), uint64(s.Length))
		last = s.ID
	}
	if !m.Tree.IsZero() {
		buf = m.Tree.Encode(buf)
	}
	if flags&flagOrigin != 0 {
		buf = wire.Append(buf, uint64(m.Origin.Snapshot), uint64(m.Origin.Copied), uint64(m.Origin.State))
	}
	return binary.LittleEndian.AppendUint32(buf, shardserver.Checksum(buf))
}

// DecodeManifest reads the manifest of a volume with n shards.
func DecodeManifest(buf []byte, n int) (Manifest, error) {
	end := len(buf) - 4
	if end < 0 || binary.LittleEndian.Uint32(buf[end:]) != shardserver.Checksum(buf[:end]) {
		return Manifest{}, fmt.Errorf("%w: the manifest fails its checksum", shardserver.ErrDamaged)
	}
	r := wire.NewReader(buf[:end])
	m := Manifest{Capacity: r.Int(MaxCapacity), SparePercent: int(r.Int(MaxSparePercent)), MinWriteShards: int(r.Int(int64(n)))}
	flags := r.Int(flagHoldsData | flagTree | flagOrigin)
	m.HoldsData, m.ReplayFrom = flags&flagHoldsData != 0, r.Uint64()
	m.Watermark = shardserver.SegmentID{Epoch: r.Uint64(), Number: r.Uint64()}
	for range r.Int(int64(n)) {
		m.WriteSet = append(m.WriteSet, r.Uint64())
	}
	var last shardserver.SegmentID
	for count := r.Count(); count > 0 && r.Err() == nil; count-- {
		id := shardserver.SegmentID{Epoch: last.Epoch + r.Uint64(), Number: last.Number + r.Uint64()}
		if id.Epoch < last.Epoch || id.Number <= last.Number || id.Epoch > m.Watermark.Epoch || id.Number >= m.Watermark.Number {
			r.Fail()
		}
		m.Segments = append(m.Segments, Segment{id, SegmentKind(r.Int(int64(CheckpointSegment))), r.Int(maxSegmentLength)})
		last = id
	}
	if flags&flagTree != 0 {
		m.Tree = lineage.Decode(r)
	}
	if flags&flagOrigin != 0 {
		m.Origin = Origin{lineage.SnapshotID(r.Uint64()), r.Int(MaxCapacity), CopyState(r.Int(int64(CopyUsed)))}
	}
	if r.Err() != nil || r.More() || m.Capacity%PageSize != 0 || m.Watermark.Number == 0 ||
		m.WriteSet != nil && (len(m.WriteSet) != n || len(m.Segments) == 0) {
		return Manifest{}, fmt.Errorf("%w: the manifest is malformed", shardserver.ErrDamaged)
	}
	return m, nil
}

// Tail returns the last segment of a manifest that has a write set.
func (m Manifest) Tail() *Segment { return &m.Segments[len(m.Segments)-1] }

// Members returns the shards of the view that are in the write set.
func (m Manifest) Members(view View) Mask {
	return view.Voters().Where(func(i int) bool {
		return m.WriteSet != nil && m.WriteSet[i] == view.Shards[i].Incarnation
	})
}

// Missing returns how many bytes of the listed segments a shard lacks.
func (m Manifest) Missing(shard shardserver.State) (missing int64) {
	for _, s := range m.Segments {
		missing += max(0, s.Length-shard.Holding(s.ID).Length)
	}
	return missing
}

// Drops reports whether the manifest has given up a segment, or the end of it.
func (m Manifest) Drops(segment Segment) bool {
	i, listed := slices.BinarySearchFunc(m.Segments, segment.ID, func(s Segment, id shardserver.SegmentID) int { return s.ID.Compare(id) })
	if listed {
		return m.Segments[i].Length < segment.Length && (m.WriteSet == nil || i < len(m.Segments)-1)
	}
	return segment.ID.Compare(m.Watermark) < 0
}

// Closed returns the manifest with its tail ended at the listed length.
func (m Manifest) Closed() Manifest {
	m.WriteSet = nil
	m.Segments = slices.DeleteFunc(slices.Clone(m.Segments), func(s Segment) bool { return s.Length == 0 })
	return m
}
