package catalog

import (
	"sort"

	"github.com/ecvolume/ecvolume/internal/engine/ledger"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/internal/engine/wire"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// A Table lists those of a data segment's stripes that have pages.
type Table []stripeRef

// A stripeRef says where a stripe's pages are.
type stripeRef struct {
	blockOffset, subSymbolSize uint32
	endIndex                   uint32 // of the page after its last
}

const stripeRefBytes = 12

// DecodeTable reads the bytes of a chunk's payload that a StoredTable points at.
func DecodeTable(stored []byte) (Table, error) {
	r := wire.NewReader(stored)
	table := readTable(r)
	return table, r.Err()
}

func readTable(r *wire.Reader) Table {
	var (
		layout shardserver.Layout
		pages  int64
	)
	table := make(Table, r.Int(min(ledger.MaxSegmentStripes, int64(r.Len()))))
	for i := range table {
		layout.BlockOffset += r.Int(1<<32 - 1 - layout.BlockOffset)
		layout.SubSymbolSize = int(r.Int(shardserver.MaxBlockSize/shardserver.SubSymbolUnit)) * shardserver.SubSymbolUnit
		pages += r.Int(maxSegmentPages - pages)
		if r.Err() != nil || layout.SubSymbolSize == 0 {
			r.Fail()
			return nil
		}
		table[i] = stripeRef{uint32(layout.BlockOffset), uint32(layout.SubSymbolSize), uint32(pages)}
	}
	return table
}

// Memory returns the bytes that it takes.
func (t Table) Memory() int64 { return int64(cap(t)) * stripeRefBytes }

// extents appends what reads into from a segment's pages, starting at a byte offset among them.
// It also returns the end of into that lies beyond the stripes known, which only a salvage leaves.
func (t Table) extents(extents []shardset.Extent, id shardserver.SegmentID, offset int64, into []byte) ([]shardset.Extent, []byte) {
	i := sort.Search(len(t), func(i int) bool { return int64(t[i].endIndex)*pageSize > offset })
	for ; len(into) > 0 && i < len(t); i++ {
		var start int64
		if i > 0 {
			start = int64(t[i-1].endIndex) * pageSize
		}
		stripe := t[i]
		size := min(int64(len(into)), int64(stripe.endIndex)*pageSize-offset)
		extents = append(extents, shardset.Extent{
			Segment: id, Offset: int(offset - start), Into: into[:size],
			Layout: shardserver.Layout{BlockOffset: int64(stripe.blockOffset), SubSymbolSize: int(stripe.subSymbolSize)},
		})
		offset, into = offset+size, into[size:]
	}
	return extents, into
}
