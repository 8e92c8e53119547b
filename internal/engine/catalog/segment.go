package catalog

import (
	"sort"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/ledger"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// A stripeRef says where a stripe's pages are.
type stripeRef struct {
	blockOffset, subSymbolSize uint32
	endIndex                   uint32 // of the page after its last
}

const stripeRefBytes = 12

type segment struct {
	shardset.Segment
	slot int
	// overhang is what shards may hold past the length: a stripe that was never acknowledged.
	overhang int64

	// Of a data segment:
	table     []stripeRef // only the stripes that have pages
	tableHome int         // the slot of the checkpoint segment with the table, or noHome
	live      int64       // pages that the map points at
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

// extents appends what reads into from the segment's pages, starting at a byte offset among them.
// It also returns the end of into that lies beyond the stripes known, which only a salvage leaves.
func (s *segment) extents(extents []shardset.Extent, offset int64, into []byte) ([]shardset.Extent, []byte) {
	i := sort.Search(len(s.table), func(i int) bool { return int64(s.table[i].endIndex)*pageSize > offset })
	for ; len(into) > 0 && i < len(s.table); i++ {
		var start int64
		if i > 0 {
			start = int64(s.table[i-1].endIndex) * pageSize
		}
		stripe := s.table[i]
		size := min(int64(len(into)), int64(stripe.endIndex)*pageSize-offset)
		extents = append(extents, shardset.Extent{
			Segment: s.ID, Offset: int(offset - start), Into: into[:size],
			Layout: shardserver.Layout{BlockOffset: int64(stripe.blockOffset), SubSymbolSize: int(stripe.subSymbolSize)},
		})
		offset, into = offset+size, into[size:]
	}
	return extents, into
}
