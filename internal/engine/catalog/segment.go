package catalog

import (
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/ledger"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

type segment struct {
	shardset.Segment
	slot int
	// overhang is what shards may hold past the length: a stripe that was never acknowledged.
	overhang int64
	// opaque means that what is outside the window may need it. It is neither cleaned nor dropped, and has no table here.
	opaque bool
	// lowestColumn is the first that its applied ops touch.
	lowestColumn int64

	// Of a data segment:
	table     Table
	tableHome int   // the slot of the checkpoint segment with the table, or noHome
	live      int64 // pages that the map points at
	// applied and changes count the stripes that were written or replayed, and the work of their ops.
	applied, changes int64
	// unreadableUntil spares the cleaner a segment with pages that it could not read.
	unreadableUntil time.Time

	// Of a checkpoint segment: the tables whose home it is.
	tables ledger.MapSize
}

func (s *segment) isData() bool { return s.Kind == shardset.DataSegment }

func (s *segment) tableSize() ledger.MapSize {
	if len(s.table) == 0 {
		return ledger.MapSize{}
	}
	return ledger.MapSize{Tables: 1, Stripes: int64(len(s.table))}
}

func (s *segment) pages() int64 {
	if len(s.table) == 0 {
		return 0
	}
	return int64(s.table[len(s.table)-1].endIndex)
}
