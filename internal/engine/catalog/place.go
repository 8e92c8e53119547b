package catalog

import (
	"github.com/ecvolume/ecvolume/internal/engine/lineage"
)

// A Place is where a page is stored. No other page is ever stored there, so an unchanged place means unchanged bytes.
type Place struct {
	// Segment is a number, and zero for a page that is not stored.
	Segment uint64
	// Index counts the pages written in the segment.
	Index int64
}

// A Run is consecutive pages at consecutive places.
type Run struct {
	Page, Count int64
	Place
	// Stamp is the one that they were written with, or that of their leaf.
	Stamp lineage.Stamp
}

// Cut splits a run after at most count pages.
func (r Run) Cut(count int64) (head, rest Run) {
	count = min(count, r.Count)
	return Run{r.Page, count, r.Place, r.Stamp}, Run{r.Page + count, r.Count - count, Place{r.Segment, r.Index + count}, r.Stamp}
}

// Runs returns where the ops put their pages, if the payload starts at a place.
func (o Ops) Runs(at Place) (runs []Run) {
	for stamp, op := range o.stamped() {
		if op.Kind == Write {
			runs = append(runs, Run{op.Page, op.Count, at, stamp})
			at.Index += op.Count
		}
	}
	return runs
}

// PlaceOf returns where a page is stored, if it is.
func (c *Catalog) PlaceOf(page int64) (place Place, isHole bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	at := c.pages.get(page)
	return c.placeOf(at), at == hole
}

// StillLive returns the parts of some runs that the map agrees with, in the same order, and with the stamps to move them by.
func (c *Catalog) StillLive(runs []Run) (live []Run) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, old := range runs {
		at := c.locationOf(old.Place)
		mayHave := func(l *leaf) bool { return l.oldest <= old.Stamp && old.Stamp <= l.stamp }
		for l, r := range c.pages.leafRuns(old.Page, old.Count, mayHave) {
			if at.stored() && r.at == at.after(r.page-old.Page) {
				live = append(live, Run{r.page, r.count, c.placeOf(r.at), l.stamp})
			}
		}
	}
	return live
}

// LivePages returns how many pages of a segment the map points at.
func (c *Catalog) LivePages(number uint64) int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	if s := c.byNumber(number); s != nil {
		return s.live
	}
	return 0
}

// LiveIn returns the runs in some segments, by their numbers. It reads the whole map, and needs no descriptor.
func (c *Catalog) LiveIn(numbers []uint64) map[uint64][]Run {
	c.mu.Lock()
	defer c.mu.Unlock()
	live := map[uint64][]Run{}
	for _, number := range numbers {
		live[number] = nil
	}
	for l, r := range c.pages.leafRuns(0, MaxPages, func(*leaf) bool { return true }) {
		place := c.placeOf(r.at)
		if runs, wanted := live[place.Segment]; wanted {
			live[place.Segment] = append(runs, Run{r.page, r.count, place, l.stamp})
		}
	}
	return live
}

func (c *Catalog) placeOf(at location) Place {
	if !at.stored() {
		return Place{}
	}
	return Place{c.slots[at.slot()].ID.Number, at.index()}
}

// locationOf returns lost for a place in no data segment.
func (c *Catalog) locationOf(place Place) location {
	if s := c.byNumber(place.Segment); s != nil && s.isData() {
		return locate(s.slot, place.Index)
	}
	return lost
}
