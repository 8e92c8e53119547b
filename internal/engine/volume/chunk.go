package volume

import (
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/internal/engine/wire"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// A chunk is one stripe of a checkpoint. Its payload is a list of these, all in unsigned varints:
//
//	leaf   | 1 | leaf number | entry count | for each: pages since the entry before, count, segment number, index |
//	table  | 2 | segment number | stripe count | for each: block offset minus the one before, sub-symbol size ÷ 64, pages |
//
// Each replaces what earlier ones said of that leaf or segment. Segment number 0 stands for lost pages.
//
// Its descriptor is the payload's size, then an outline in the form of ops: for each leaf a trim of all of it,
// and then which pages have data or are lost. Unlike the payload, that survives the loss of any shards but one.
type chunk struct {
	payload []byte
	outline ops
}

const (
	leafTag  = 1
	tableTag = 2

	// maxOutlineOps leaves room in the descriptor for one more leaf.
	maxOutlineOps = shardserver.MaxDescriptorSize/10 - leafPages
)

func (ch *chunk) full(sizing sizing) bool {
	return int64(len(ch.payload)) >= sizing.stripePages*pageSize/2 || len(ch.outline) >= maxOutlineOps
}

func (ch *chunk) descriptor() []byte { return ch.outline.encode(wire.Append(nil, len(ch.payload))) }

func (ch *chunk) addLeaf(c *catalog, number int64, l *leaf) {
	end := number * leafPages
	ch.payload = wire.Append(ch.payload, leafTag, number, int64(len(l.entries)))
	ch.outline.add(opTrim, end, leafPages)
	for _, e := range l.entries {
		r, kind, segmentNumber := e.unpack(number), opLose, uint64(0)
		if r.at.stored() {
			kind, segmentNumber = opWrite, c.slots[r.at.slot()].ID.Number
		}
		ch.payload = wire.Append(ch.payload, uint64(r.page-end), uint64(r.count), segmentNumber, uint64(r.at.index()))
		ch.outline.add(kind, r.page, r.count)
		end = r.end()
	}
}

func (ch *chunk) addTable(s *segment) {
	ch.payload = wire.Append(ch.payload, tableTag, s.ID.Number, uint64(len(s.stripes)))
	var last stripeRef
	for _, stripe := range s.stripes {
		ch.payload = wire.Append(ch.payload,
			stripe.blockOffset-last.blockOffset, stripe.subSymbolSize/shardserver.SubSymbolUnit, stripe.endIndex-last.endIndex)
		last = stripe
	}
}

func (c *catalog) loadChunk(payload []byte) error {
	r := wire.NewReader(payload)
	for r.More() {
		switch r.Uint64() {
		case leafTag:
			c.loadLeaf(r)
		case tableTag:
			c.loadTable(r)
		default:
			r.Fail()
		}
	}
	return r.Err()
}

func (c *catalog) dataSegment(number uint64) *segment {
	if s := c.byNumber(number); s != nil && s.Kind == shardset.DataSegment {
		return s
	}
	return nil
}

func (c *catalog) loadLeaf(r *wire.Reader) {
	page := r.Int(maxLeaves-1) * leafPages
	end := page + leafPages
	c.set(run{page, leafPages, hole})
	for range r.Int(leafPages) {
		page += r.Int(end - page)
		count, s := r.Int(end-page), c.dataSegment(r.Uint64())
		index := r.Int(maxSegmentPages - count)
		if count == 0 || r.Err() != nil {
			r.Fail()
			return
		}
		// The pages of a segment that was dropped since have moved, and the replay will say where to.
		at := lost
		if s != nil {
			at = locate(s.slot, index)
		}
		c.set(run{page, count, at})
		page += count
	}
}

func (c *catalog) loadTable(r *wire.Reader) {
	s := c.dataSegment(r.Uint64())
	// A checkpoint that never finished has tables of segments that are still replayed.
	wanted := s != nil && !c.replays(s)
	if wanted {
		c.clearStripes(s)
	}
	var layout shardserver.Layout
	for range r.Int(maxSegmentRecords) {
		layout.BlockOffset += r.Int(1<<32 - 1 - layout.BlockOffset)
		layout.SubSymbolSize = int(r.Int(shardserver.MaxBlockSize/shardserver.SubSymbolUnit)) * shardserver.SubSymbolUnit
		pages := r.Int(maxSegmentPages)
		if r.Err() != nil || layout.SubSymbolSize == 0 {
			r.Fail()
			return
		}
		if wanted {
			if _, err := c.addStripe(s, layout, pages); err != nil {
				r.Fail()
			}
		}
	}
}
