// Package catalog is a volume as of its last acknowledged stripe: the segments, and the map from pages into them.
// It also turns the map into a checkpoint's chunks and back. It does no I/O.
package catalog

import (
	"fmt"
	"runtime"
	"slices"
	"sort"
	"sync"

	"github.com/ecvolume/ecvolume/internal/engine/ledger"
	"github.com/ecvolume/ecvolume/internal/engine/lineage"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// A Catalog is safe for concurrent use. It names segments by their numbers, which it never sees twice.
type Catalog struct {
	subSymbols int

	mu         sync.Mutex // held by exported methods, which call out to nothing that waits
	pages      pageMap
	window     window
	segments   []*segment // in the order of the log
	slots      []*segment
	freeSlots  []int
	replayFrom uint64
	// untidy counts the columns that are still to be tidied, from the number tidyFrom on.
	tidyFrom, untidy int64
	// found has the writes that a salvage has met, by their own stamps. It is nil otherwise.
	found *pageMap
	// totals lacks the leaves, which pages counts. Segments change only through update, which keeps it right.
	totals ledger.Totals
}

// New returns a catalog with a manifest's segments and an empty map, for a code with that many sub-symbols.
func New(manifest shardset.Manifest, subSymbols int) *Catalog {
	c := &Catalog{subSymbols: subSymbols, window: window{to: maxLeaves}, slots: make([]*segment, firstSlot), replayFrom: manifest.ReplayFrom}
	if c.pages.layers, c.pages.countLive = manifest.Tree.Layers(), c.countLive; !manifest.Tree.IsZero() {
		c.untidy = maxLeaves
	}
	for _, listed := range manifest.Segments {
		c.Add(listed)
	}
	return c
}

// Add appends a segment to the log.
func (c *Catalog) Add(listed shardset.Segment) {
	c.mu.Lock()
	defer c.mu.Unlock()
	s := &segment{Segment: listed, slot: len(c.slots), lowestColumn: maxLeaves}
	if last := len(c.freeSlots) - 1; last >= 0 {
		s.slot, c.freeSlots = c.freeSlots[last], c.freeSlots[:last]
	} else {
		c.slots = append(c.slots, nil)
	}
	c.slots[s.slot], c.segments = s, append(c.segments, s)
	c.count(s, +1)
}

// Segment returns the segment with a number, unless it was dropped.
func (c *Catalog) Segment(number uint64) (shardset.Segment, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if s := c.byNumber(number); s != nil {
		return s.Segment, true
	}
	return shardset.Segment{}, false
}

// Listing returns the catalog's part of a manifest.
func (c *Catalog) Listing() (segments []shardset.Segment, replayFrom uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	segments = make([]shardset.Segment, len(c.segments))
	for i, s := range c.segments {
		segments[i] = s.Segment
	}
	return segments, c.replayFrom
}

// Apply plays a data segment's next stripe onto the map.
func (c *Catalog) Apply(number uint64, layout shardserver.Layout, changes Ops) error {
	return c.apply(number, layout, changes, c.setInPieces)
}

// setInPieces lets reads in between the pieces of a large trim. Those of the trimmed pages may see either state, and a
// writer's still find the trim in its batch.
func (c *Catalog) setInPieces(stamp lineage.Stamp, r run) (visited int64) {
	const piece = 64 * leafPages
	for from := r.page; from < r.end(); from += piece - from%piece {
		if visited > 0 {
			c.mu.Unlock()
			runtime.Gosched()
			c.mu.Lock()
		}
		visited += c.pages.set(stamp, r.within(from, from+piece-from%piece))
	}
	return visited
}

func (c *Catalog) apply(number uint64, layout shardserver.Layout, changes Ops, set func(lineage.Stamp, run) (visited int64)) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	// A change of the tree starts a segment, so no manifest leads to a stamp that it does not know.
	if slices.ContainsFunc(changes, func(op Op) bool { return op.Kind == Date && op.Count > int64(c.pages.layers.Latest()) }) {
		return fmt.Errorf("%w: segment %d has a stamp that is later than the manifest's", shardserver.ErrDamaged, number)
	}
	// A writer's next checkpoint would lack a change that its window ignores.
	lowest := changes.Lowest() / leafPages
	if c.window.limit == 0 && lowest < c.window.from {
		return ErrOutsideWindow
	}
	s := c.byNumber(number)
	s.lowestColumn = min(s.lowestColumn, lowest)
	at, err := c.addStripe(s, layout, changes.Written())
	if err != nil {
		return err
	}
	var work int64
	for stamp, op := range changes.stamped() {
		target := [...]location{Write: at, Trim: hole, Lose: lost}[op.Kind]
		if op.Kind == Write {
			at = at.after(op.Count)
		}
		if r := c.window.clip(run{op.Page, op.Count, target}); r.count > 0 {
			work += max(1, set(stamp, r))
			c.fit()
		}
	}
	c.update(s, func() {
		s.Length, s.applied, s.changes = max(s.Length, layout.End(c.subSymbols)), s.applied+1, s.changes+work
	})
	return nil
}

// DropEmpty drops the segments that have no stripe.
func (c *Catalog) DropEmpty() { c.drop(func(s *segment) bool { return s.Length == 0 }) }

// DropDead drops segments that nothing needs, as long as another says so of their sizes.
func (c *Catalog) DropDead(another func(bytes int64) bool) {
	c.drop(func(s *segment) bool { return !s.opaque && c.account(s).Dead() && another(s.Length+s.overhang) })
}

func (c *Catalog) drop(unwanted func(*segment) bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	// A data segment's table may be the last thing that a checkpoint segment is needed for.
	for _, data := range []bool{true, false} {
		c.segments = slices.DeleteFunc(c.segments, func(s *segment) bool {
			if s.isData() != data || !unwanted(s) {
				return false
			}
			c.count(s, -1)
			c.slots[s.slot], c.freeSlots = nil, append(c.freeSlots, s.slot)
			c.totals.Dropped += s.Length + s.overhang
			return true
		})
	}
}

// Checkpointed records that the checkpoint now reflects every segment below replayFrom.
func (c *Catalog) Checkpointed(replayFrom uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, s := range c.segments {
		c.count(s, -1)
	}
	c.replayFrom = replayFrom
	for _, s := range c.segments {
		c.count(s, +1)
	}
}

func (c *Catalog) replays(s *segment) bool { return s.isData() && s.ID.Number >= c.replayFrom }

// from returns the segments from a number on.
func (c *Catalog) from(number uint64) []*segment {
	return c.segments[sort.Search(len(c.segments), func(i int) bool { return c.segments[i].ID.Number >= number }):]
}

func (c *Catalog) byNumber(number uint64) *segment {
	if later := c.from(number); len(later) > 0 && later[0].ID.Number == number {
		return later[0]
	}
	return nil
}

// addStripe notes a segment's next stripe, which has the given number of pages, and returns where they start.
func (c *Catalog) addStripe(s *segment, layout shardserver.Layout, pages int64) (location, error) {
	first := s.pages()
	if first+pages > maxSegmentPages {
		return hole, fmt.Errorf("%w: segment %v has too many pages", shardserver.ErrDamaged, s.ID)
	}
	if pages > 0 {
		c.update(s, func() {
			s.table = append(s.table, stripeRef{uint32(layout.BlockOffset), uint32(layout.SubSymbolSize), uint32(first + pages)})
		})
	}
	return locate(s.slot, first), nil
}
