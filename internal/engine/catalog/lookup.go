package catalog

import (
	"cmp"
	"slices"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

// A Range is some bytes of the volume.
type Range struct {
	Offset int64 `json:"offset"`
	Length int64 `json:"length"`
}

// MergeRanges sorts ranges, and joins those that touch.
func MergeRanges(ranges []Range) (merged []Range) {
	slices.SortFunc(ranges, func(a, b Range) int { return cmp.Compare(a.Offset, b.Offset) })
	for _, r := range ranges {
		merged = appendRange(merged, r)
	}
	return merged
}

// appendRange takes a range that starts no earlier than the last.
func appendRange(ranges []Range, r Range) []Range {
	last := len(ranges) - 1
	if last < 0 || r.Offset > ranges[last].Offset+ranges[last].Length {
		return append(ranges, r)
	}
	ranges[last].Length = max(ranges[last].Length, r.Offset+r.Length-ranges[last].Offset)
	return ranges
}

// Mapped returns the parts of a range that are not holes.
func (c *Catalog) Mapped(within Range) []Range {
	return c.ranges(within, func(location) bool { return true })
}

// Lost returns the ranges whose loss a person accepted.
func (c *Catalog) Lost() []Range {
	return c.ranges(Range{0, shardset.MaxCapacity}, func(at location) bool { return at == lost })
}

func (c *Catalog) ranges(within Range, keep func(location) bool) (ranges []Range) {
	// A gibibyte has at most 262,144 entries, which bounds how long the lock is held.
	const stride = 1 << 30
	for from, end := within.Offset, within.Offset+within.Length; from < end; from += stride {
		to := min(from+stride, end)
		c.mu.Lock()
		for r := range c.pages.runs(pagesOver(from, to)) {
			if start := max(from, r.page*pageSize); keep(r.at) {
				ranges = appendRange(ranges, Range{start, min(to, r.end()*pageSize) - start})
			}
		}
		c.mu.Unlock()
	}
	return ranges
}

func pagesOver(from, to int64) (page, count int64) {
	return from / pageSize, (to+pageSize-1)/pageSize - from/pageSize
}

// A Plan is what to read from the shards.
type Plan struct {
	Extents []shardset.Extent
	// Offsets has the place of each extent in the caller's terms, which are also those of Lost.
	Offsets []int64
	Lost    []Range
}

// PlanRead adds what fills p from an offset of the volume, and clears the holes.
func (c *Catalog) PlanRead(plan *Plan, p []byte, offset int64) {
	if len(p) == 0 {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	end, filled := offset+int64(len(p)), offset
	for r := range c.pages.runs(pagesOver(offset, end)) {
		from, to := max(offset, r.page*pageSize), min(end, r.end()*pageSize)
		clear(p[filled-offset : from-offset])
		c.plan(plan, r.at, from-r.page*pageSize, p[from-offset:to-offset], from)
		filled = to
	}
	clear(p[filled-offset:])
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
	if at.stored() {
		plan.Extents, into = c.slots[at.slot()].extents(plan.Extents, at.index()*pageSize+skip, into)
		for _, extent := range plan.Extents[len(plan.Offsets):] {
			plan.Offsets, offset = append(plan.Offsets, offset), offset+int64(len(extent.Into))
		}
	}
	if len(into) > 0 {
		plan.Lost = append(plan.Lost, Range{offset, int64(len(into))})
	}
}
