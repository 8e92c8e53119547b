package volume

import (
	"fmt"
	"slices"
	"sort"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// A stripeRef says where a stripe's pages are.
type stripeRef struct {
	blockOffset, subSymbolSize uint32
	endIndex                   uint32 // of the page after its last
}

type segment struct {
	shardset.Segment
	slot    int
	stripes []stripeRef // only those that have pages
	records int         // counted only while the segment is replayed or written
	live    int64       // pages that the map points at
	// overhang is what shards may hold past the length: a stripe that was never acknowledged.
	overhang int64
	// stuckUntil spares the cleaner a segment with pages that it could not read.
	stuckUntil time.Time
}

func (s *segment) pages() int64 {
	if len(s.stripes) == 0 {
		return 0
	}
	return int64(s.stripes[len(s.stripes)-1].endIndex)
}

// extents appends what reads into from the segment's pages, starting at a byte offset among them.
// It also returns the end of into that lies beyond the stripes known, which only a salvage leaves.
func (s *segment) extents(extents []shardset.Extent, offset int64, into []byte) ([]shardset.Extent, []byte) {
	i := sort.Search(len(s.stripes), func(i int) bool { return int64(s.stripes[i].endIndex)*pageSize > offset })
	for ; len(into) > 0 && i < len(s.stripes); i++ {
		var start int64
		if i > 0 {
			start = int64(s.stripes[i-1].endIndex) * pageSize
		}
		stripe := s.stripes[i]
		size := min(int64(len(into)), int64(stripe.endIndex)*pageSize-offset)
		extents = append(extents, shardset.Extent{
			Segment: s.ID, Offset: int(offset - start), Into: into[:size],
			Layout: shardserver.Layout{BlockOffset: int64(stripe.blockOffset), SubSymbolSize: int(stripe.subSymbolSize)},
		})
		offset, into = offset+size, into[size:]
	}
	return extents, into
}

// A catalog is the volume as of its last acknowledged stripe: the segments, and the map into them.
type catalog struct {
	pages      pageMap
	segments   []*segment // in the order of the log
	slots      []*segment
	freeSlots  []int
	replayFrom uint64

	// Totals over the segments.
	length, overhang, livePages, stripes int64
	// dropped is all that segments dropped so far took.
	dropped int64
	// What a restart would replay.
	replay struct{ length, records, segments int64 }
}

func newCatalog(manifest shardset.Manifest) *catalog {
	c := &catalog{slots: make([]*segment, firstSlot), replayFrom: manifest.ReplayFrom}
	for _, listed := range manifest.Segments {
		c.add(listed)
	}
	return c
}

func (c *catalog) add(listed shardset.Segment) *segment {
	s := &segment{Segment: listed, slot: len(c.slots)}
	if last := len(c.freeSlots) - 1; last >= 0 {
		s.slot, c.freeSlots = c.freeSlots[last], c.freeSlots[:last]
	} else {
		c.slots = append(c.slots, nil)
	}
	c.slots[s.slot], c.segments = s, append(c.segments, s)
	c.length += s.Length
	c.countReplay(s, +1)
	return s
}

func (c *catalog) replays(s *segment) bool {
	return s.Kind == shardset.DataSegment && s.ID.Number >= c.replayFrom
}

func (c *catalog) countReplay(s *segment, sign int64) {
	if c.replays(s) {
		c.replay.length += sign * s.Length
		c.replay.records += sign * int64(s.records)
		c.replay.segments += sign
	}
}

// checkpointed records that the checkpoint now reflects every segment below replayFrom.
func (c *catalog) checkpointed(replayFrom uint64) {
	for _, s := range c.segments {
		if s.ID.Number < replayFrom {
			c.countReplay(s, -1)
		}
	}
	c.replayFrom = replayFrom
}

// needed is the one place that says whether a segment must stay.
// A checkpoint's segments are replaced together, so they count as needed until then.
func (c *catalog) needed(s *segment) bool {
	return s.live > 0 || s.ID.Number >= c.replayFrom || s.Kind == shardset.CheckpointSegment
}

func (c *catalog) addOverhang(s *segment, bytes int64) {
	s.overhang, c.overhang = s.overhang+bytes, c.overhang+bytes
}

func (c *catalog) drop(unwanted func(*segment) bool) {
	c.segments = slices.DeleteFunc(c.segments, func(s *segment) bool {
		if !unwanted(s) {
			return false
		}
		c.countReplay(s, -1)
		c.clearStripes(s)
		c.slots[s.slot], c.freeSlots = nil, append(c.freeSlots, s.slot)
		c.length, c.overhang, c.dropped = c.length-s.Length, c.overhang-s.overhang, c.dropped+s.Length+s.overhang
		return true
	})
}

func (c *catalog) listing() []shardset.Segment {
	listed := make([]shardset.Segment, len(c.segments))
	for i, s := range c.segments {
		listed[i] = s.Segment
	}
	return listed
}

func (c *catalog) byNumber(number uint64) *segment {
	i := sort.Search(len(c.segments), func(i int) bool { return c.segments[i].ID.Number >= number })
	if i == len(c.segments) || c.segments[i].ID.Number != number {
		return nil
	}
	return c.segments[i]
}

func (c *catalog) set(r run) {
	c.pages.set(r, func(old run) { c.countLive(old, -1) })
	c.countLive(r, +1)
}

func (c *catalog) countLive(r run, sign int64) {
	if r.at.stored() {
		c.slots[r.at.slot()].live += sign * r.count
		c.livePages += sign * r.count
	}
}

// addStripe notes a segment's next stripe, which has the given number of pages, and returns where they start.
func (c *catalog) addStripe(s *segment, layout shardserver.Layout, pages int64) (location, error) {
	first := s.pages()
	if first+pages > maxSegmentPages {
		return hole, fmt.Errorf("%w: segment %v has too many pages", shardserver.ErrDamaged, s.ID)
	}
	if pages > 0 {
		s.stripes = append(s.stripes, stripeRef{uint32(layout.BlockOffset), uint32(layout.SubSymbolSize), uint32(first + pages)})
		c.stripes++
	}
	return locate(s.slot, first), nil
}

func (c *catalog) clearStripes(s *segment) {
	c.stripes -= int64(len(s.stripes))
	s.stripes = nil
}

// apply plays a segment's next stripe, which ends at end, onto the map.
func (c *catalog) apply(s *segment, layout shardserver.Layout, end int64, changes ops) error {
	at, err := c.addStripe(s, layout, changes.written())
	if err != nil {
		return err
	}
	c.countReplay(s, -1)
	c.length += max(0, end-s.Length)
	s.Length, s.records = max(s.Length, end), s.records+1
	c.countReplay(s, +1)

	for _, op := range changes {
		switch op.kind {
		case opWrite:
			c.set(run{op.page, op.count, at})
			at = at.after(op.count)
		case opTrim:
			c.set(run{op.page, op.count, hole})
		case opLose:
			c.set(run{op.page, op.count, lost})
		}
	}
	return nil
}
