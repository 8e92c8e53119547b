package catalog

import (
	"slices"

	"github.com/ecvolume/ecvolume/internal/engine/lineage"
	"github.com/ecvolume/ecvolume/internal/engine/wire"
)

// Load applies the payload of a checkpoint segment's next chunk. After an error the catalog is of no use.
func (c *Catalog) Load(number uint64, payload []byte) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	r, home := wire.NewReader(payload), c.byNumber(number).slot
	finder := newFinder(c)
	for r.More() {
		switch r.Uint64() {
		case leafTag:
			c.loadLeaf(r, leaf{home: uint32(home)}, finder)
		case stampedLeafTag:
			latest := int64(c.pages.layers.Latest())
			oldest, stamp := r.Int(latest), r.Int(latest)
			if stamp == 0 || oldest > stamp {
				r.Fail()
			}
			c.loadLeaf(r, leaf{oldest: lineage.Stamp(oldest), stamp: lineage.Stamp(stamp), home: uint32(home)}, finder)
		case tableTag:
			c.loadTable(r, home)
		default:
			r.Fail()
		}
	}
	return r.Err()
}

// A finder is byNumber for data segments, with a cache: a large map names thousands of them a billion times.
type finder struct {
	catalog *Catalog
	cache   []foundSlot
}

type foundSlot struct {
	number uint64
	first  location
}

func newFinder(c *Catalog) finder {
	size := 1
	for size < 4*len(c.segments) {
		size *= 2
	}
	return finder{c, slices.Repeat([]foundSlot{{0, lost}}, size)}
}

func (f finder) locationOf(place Place) location {
	found := &f.cache[place.Segment&uint64(len(f.cache)-1)]
	if found.number != place.Segment {
		*found = foundSlot{place.Segment, f.catalog.locationOf(Place{Segment: place.Segment})}
	}
	return found.first.after(place.Index)
}

func (c *Catalog) loadLeaf(r *wire.Reader, loaded leaf, finder finder) {
	number := r.Int(maxLeaves - 1)
	page, end := number*leafPages, (number+1)*leafPages
	entries := r.Int(leafPages)
	needed := c.pages.layers.Of(loaded.stamp) != nil && c.window.has(number)
	if needed {
		loaded.entries = make([]entry, 0, entries)
	}
	for range entries {
		page += r.Int(end - page)
		count, segment := r.Int(min(end-page, maxEntryPages)), r.Uint64()
		place := Place{segment, r.Int(maxSegmentPages - count)}
		// The pages of a segment that was dropped since have moved, and the replay will say where to. Or they are hidden.
		next := run{page, count, finder.locationOf(place)}
		if loaded.stamp != 0 && place == (Place{Index: trimmedIndex}) {
			next.at = trimmed
		}
		if count == 0 || r.Err() != nil {
			r.Fail()
			return
		}
		if page = next.end(); needed {
			c.countLive(next, +1)
			loaded.add(next)
		}
	}
	if needed {
		c.putLoaded(number, loaded)
		c.fit()
	}
}

func (c *Catalog) putLoaded(number int64, loaded leaf) {
	c.pages.replace(c.pages.column(number), loaded, func(old *leaf) { c.pages.countRuns(old, -1) })
}

func (c *Catalog) loadTable(r *wire.Reader, home int) {
	s := c.byNumber(r.Uint64())
	table := readTable(r)
	// A checkpoint that never finished has tables of segments that are still replayed.
	if r.Err() == nil && s != nil && s.isData() && !c.replays(s) && !s.opaque {
		c.update(s, func() { s.table, s.tableHome = table, home })
	}
}
