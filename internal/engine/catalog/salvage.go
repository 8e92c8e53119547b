package catalog

import (
	"cmp"

	"github.com/ecvolume/ecvolume/internal/engine/lineage"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// A salvage stands in for a chunk whose payload is lost. It takes from the outline which pages have data, and then
// finds each where it was last written.

// LoadOutline applies a chunk's outline in place of its payload. The chunk's segment is the home of those leaves.
func (c *Catalog) LoadOutline(number uint64, ops Ops) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	leaves, err := readOutline(ops, c.pages.layers.Latest())
	for _, l := range leaves {
		if c.pages.layers.Of(l.stamp) != nil {
			l.home = uint32(c.byNumber(number).slot)
			c.putLoaded(l.number, l.leaf)
		}
	}
	if c.found == nil {
		c.found = &pageMap{layers: c.pages.layers, countLive: func(run, int64) {}}
	}
	return err
}

// ForgetTable empties a data segment's table, for NoteStripe to fill again. If no chunk gave it, its home is taken to be
// a broken checkpoint segment, which so stays until the table is stored again.
func (c *Catalog) ForgetTable(number, broken uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	s := c.byNumber(number)
	c.update(s, func() { s.table, s.tableHome = nil, cmp.Or(s.tableHome, c.byNumber(broken).slot) })
}

// NoteStripe adds a data segment's next stripe to its table, and returns where it put pages. The map stays as it is.
func (c *Catalog) NoteStripe(number uint64, layout shardserver.Layout, changes Ops) ([]Run, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	at, err := c.addStripe(c.byNumber(number), layout, changes.Written())
	return changes.Runs(Place{number, at.index()}), err
}

// noteCovered keeps a replayed change that a fused leaf should have had already, in case that is only an outline.
func (c *Catalog) noteCovered(stamp lineage.Stamp, r run) {
	if c.found != nil && r.at != hole {
		for _, open := range c.unknownIn(stamp, r) {
			c.found.setInColumn(open.page/leafPages, c.found.column(open.page/leafPages), stamp, open)
		}
	}
}

// Consider takes a write for what an outline has, unless one with the same stamp came later. They go backwards.
func (c *Catalog) Consider(written Run) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.found == nil {
		return
	}
	for _, open := range c.unknownIn(written.Stamp, run{written.Page, written.Count, c.locationOf(written.Place)}) {
		var later pageSet
		for _, r := range c.found.leafRuns(open.page, open.count, func(l *leaf) bool { return l.stamp == written.Stamp }) {
			later.add(r)
		}
		for part, isLater := range later.split(open) {
			if !isLater {
				c.found.setInColumn(part.page/leafPages, c.found.column(part.page/leafPages), written.Stamp, part)
			}
		}
	}
}

// unknownIn returns the parts of a run that an outline has for a stamp, each within one column.
func (c *Catalog) unknownIn(stamp lineage.Stamp, whole run) (open []run) {
	for number, col := range c.pages.columnsOver(whole.page, whole.count) {
		if l := col.covering(c.pages.layers, stamp); l != nil {
			for r := range l.runs(number, whole.page, whole.end()) {
				if r.at == unknown {
					open = append(open, whole.within(r.page, r.end()))
				}
			}
		}
	}
	return open
}

// Resolve maps the pages of the outlines to the writes that were found, and makes the rest lost. Within a fused leaf
// the higher stamp counts even if it is earlier in the log, since the cleaner moves a snapshot's pages too.
func (c *Catalog) Resolve() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.found == nil {
		return
	}
	for number, col := range c.pages.columns(0, maxLeaves) {
		for i := range col.leaves {
			l := &col.leaves[i]
			for _, open := range c.unknownIn(l.stamp, run{number * leafPages, leafPages, lost}) {
				c.pages.setInLeaf(number, l, open)
				covered := func(f *leaf) bool { return col.covering(c.pages.layers, f.stamp) == l }
				for _, r := range c.found.leafRuns(open.page, open.count, covered) {
					c.pages.setInLeaf(number, l, r)
				}
			}
		}
	}
	c.found = nil
}
