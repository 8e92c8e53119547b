package lineage

import (
	"math"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/wire"
)

const flagHoldsData = 1

// Encode appends the stored form of a tree that is not zero, in unsigned varints:
//
//	stretch count, and for each: first stamp, last stamp, base, snapshot's id or 0,
//	and with a snapshot: nanoseconds since 1970, capacity, flags, the name's length, each of its bytes
func (t Tree) Encode(buf []byte) []byte {
	buf = wire.Append(buf, len(t.stretches))
	for _, s := range t.stretches {
		buf = wire.Append(wire.Append(buf, s.first, s.last, s.base), s.snapshot.ID)
		if !s.named() {
			continue
		}
		var flags int64
		if s.snapshot.HoldsData {
			flags = flagHoldsData
		}
		buf = wire.Append(buf, s.snapshot.Created.UnixNano(), s.snapshot.Capacity, flags, int64(len(s.snapshot.Name)))
		buf = append(buf, s.snapshot.Name...) // ASCII, so each is a varint
	}
	return buf
}

// Decode reads what Encode wrote. The caller checks the reader's error.
func Decode(r *wire.Reader) Tree {
	var t Tree
	stamp := func() Stamp { return Stamp(r.Int(int64(MaxStamp))) }
	for count := r.Int(maxStretches + MaxSnapshots); count > 0 && r.Err() == nil; count-- {
		s := stretch{first: stamp(), last: stamp(), base: stamp(), snapshot: decodeSnapshot(r)}
		if !t.canTake(s) {
			r.Fail()
		}
		t.stretches = append(t.stretches, s)
	}
	if r.Err() != nil || t.IsZero() || t.stretches[len(t.stretches)-1].named() ||
		len(t.Snapshots()) > MaxSnapshots || !pruned(t.stretches).Equal(t) {
		r.Fail()
		return Tree{}
	}
	return t
}

func (t Tree) canTake(next stretch) bool {
	if t.IsZero() {
		return next.first == 0 && next.base == 0
	}
	for _, s := range t.stretches {
		if s.named() && (s.snapshot.Name == next.snapshot.Name || s.snapshot.ID == next.snapshot.ID) {
			return false
		}
	}
	_, hasBase := search(t.stretches, next.base)
	return hasBase && t.Latest() < next.first && next.first <= next.last
}

func decodeSnapshot(r *wire.Reader) Snapshot {
	s := Snapshot{ID: SnapshotID(r.Uint64())}
	if s.ID == Present {
		return s
	}
	s.Created, s.Capacity, s.HoldsData = timeOf(int64(r.Uint64())), r.Int(math.MaxInt64), r.Int(flagHoldsData) != 0
	name := make([]byte, r.Int(MaxNameLength))
	for i := range name {
		name[i] = byte(r.Int(math.MaxInt8))
	}
	if s.Name = string(name); CheckName(s.Name) != nil {
		r.Fail()
	}
	return s
}

func timeOf(nanoseconds int64) time.Time { return time.Unix(0, nanoseconds).UTC() }
