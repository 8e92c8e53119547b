package catalog

import (
	"cmp"

	"github.com/ecvolume/ecvolume/internal/engine/lineage"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// A Plan is what to read from the shards.
type Plan struct {
	Extents []shardset.Extent
	// Offsets has the place of each extent in the caller's terms, which are also those of Lost.
	Offsets []int64
	Lost    []Range
	// Unplaced is what a window lacks the tables for.
	Unplaced []Unplaced
}

// An Unplaced is a read from a segment's pages, which its table turns into extents.
type Unplaced struct {
	Segment shardserver.SegmentID
	// It fills into, which belongs at offset, from skip bytes past the segment's first page.
	skip, offset int64
	into         []byte
}

// Place adds a read with its segment's table.
func (p *Plan) Place(read Unplaced, table Table) {
	offset, rest := read.offset, read.into
	p.Extents, rest = table.extents(p.Extents, read.Segment, read.skip, rest)
	for _, extent := range p.Extents[len(p.Offsets):] {
		p.Offsets, offset = append(p.Offsets, offset), offset+int64(len(extent.Into))
	}
	if len(rest) > 0 {
		p.Lost = append(p.Lost, Range{offset, int64(len(rest))})
	}
}

// PlanRead adds what fills p from an offset of a snapshot or of the Present, and clears the holes.
func (c *Catalog) PlanRead(plan *Plan, id lineage.SnapshotID, p []byte, offset int64) error {
	if len(p) == 0 {
		return nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	end, filled := offset+int64(len(p)), offset
	page, count := pagesOver(offset, end)
	v, err := c.pages.view(id)
	if err := cmp.Or(err, c.window.check(page, count)); err != nil {
		return err
	}
	for r := range c.pages.runs(v, page, count) {
		from, to := max(offset, r.page*pageSize), min(end, r.end()*pageSize)
		clear(p[filled-offset : from-offset])
		c.plan(plan, r.at, from-r.page*pageSize, p[from-offset:to-offset], from)
		filled = to
	}
	clear(p[filled-offset:])
	return nil
}

// PlanRuns plans reading the runs into p, end to end. Offsets count in p. A run whose segment is gone counts as lost.
func (c *Catalog) PlanRuns(runs []Run, p []byte) (plan Plan) {
	c.mu.Lock()
	defer c.mu.Unlock()
	var offset int64
	for _, r := range runs {
		c.plan(&plan, c.locationOf(r.Place), 0, p[offset:][:r.Count*pageSize], offset)
		offset += r.Count * pageSize
	}
	return plan
}

// plan adds reading into, which belongs at offset, from skip bytes past a location.
func (c *Catalog) plan(plan *Plan, at location, skip int64, into []byte, offset int64) {
	if !at.stored() {
		plan.Lost = append(plan.Lost, Range{offset, int64(len(into))})
		return
	}
	s := c.slots[at.slot()]
	if read := (Unplaced{s.ID, at.index()*pageSize + skip, offset, into}); s.opaque {
		plan.Unplaced = append(plan.Unplaced, read)
	} else {
		plan.Place(read, s.table)
	}
}
