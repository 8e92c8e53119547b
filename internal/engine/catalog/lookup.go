package catalog

import (
	"cmp"
	"iter"
	"slices"

	"github.com/ecvolume/ecvolume/internal/engine/lineage"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

// A Range is some bytes of the volume.
type Range struct {
	Offset int64 `json:"offset"`
	Length int64 `json:"length"`
}

// End returns the offset after it.
func (r Range) End() int64 { return r.Offset + r.Length }

// Overlaps reports whether two ranges share a byte.
func (r Range) Overlaps(other Range) bool {
	return max(r.Offset, other.Offset) < min(r.End(), other.End())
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
	if last < 0 || r.Offset > ranges[last].End() {
		return append(ranges, r)
	}
	ranges[last].Length = max(ranges[last].Length, r.End()-ranges[last].Offset)
	return ranges
}

// Mapped returns the parts of a range that are not holes, in a snapshot or in the Present.
func (c *Catalog) Mapped(id lineage.SnapshotID, within Range) ([]Range, error) {
	return c.ranges(within, func(page, count int64) (iter.Seq[run], error) {
		v, err := c.pages.view(id)
		return c.pages.runs(v, page, count), err
	})
}

// Stored returns the parts of a range that are neither holes nor lost in the Present.
func (c *Catalog) Stored(within Range) ([]Range, error) {
	return c.ranges(within, func(page, count int64) (iter.Seq[run], error) {
		return func(yield func(run) bool) {
			for r := range c.pages.runs(c.pages.present(), page, count) {
				if r.at.stored() && !yield(r) {
					return
				}
			}
		}, nil
	})
}

// Lost returns the ranges whose loss a person accepted.
func (c *Catalog) Lost(id lineage.SnapshotID) ([]Range, error) {
	return c.ranges(Range{0, shardset.MaxCapacity}, func(page, count int64) (iter.Seq[run], error) {
		v, err := c.pages.view(id)
		return func(yield func(run) bool) {
			// Few columns have any, and looking into each leaf costs less than laying them over each other.
			for _, candidate := range c.pages.leafRuns(page, count, v.has) {
				if candidate.at != lost {
					continue
				}
				for r := range c.pages.runs(v, candidate.page, candidate.count) {
					if r.at == lost && !yield(r) {
						return
					}
				}
			}
		}, err
	})
}

// Differing returns the parts of a range that were changed on the way from one snapshot to another.
func (c *Catalog) Differing(one, other lineage.SnapshotID, within Range) ([]Range, error) {
	return c.ranges(within, func(page, count int64) (iter.Seq[run], error) {
		a, errOfA := c.pages.view(one)
		b, errOfB := c.pages.view(other)
		return func(yield func(run) bool) {
			for number, col := range c.pages.columnsOver(page, count) {
				var changed pageSet
				for i := range col.leaves {
					if l := &col.leaves[i]; a.has(l) != b.has(l) {
						changed.addLeaf(l)
					}
				}
				for r, isChanged := range changed.split(inColumn(run{page: page, count: count}, number)) {
					if isChanged && !yield(r) {
						return
					}
				}
			}
		}, cmp.Or(errOfA, errOfB)
	})
}

// ranges gathers the runs, in any order, that list finds among some pages. It holds the lock for that.
func (c *Catalog) ranges(within Range, list func(page, count int64) (iter.Seq[run], error)) (ranges []Range, _ error) {
	// A gibibyte has at most 262,144 entries in a layer, which bounds how long the lock is held.
	const stride = 1 << 30
	var found []Range
	for from, end := within.Offset, within.End(); from < end; from += stride {
		to := min(from+stride, end)
		c.mu.Lock()
		runs, err := list(pagesOver(from, to))
		if err := cmp.Or(err, c.window.check(pagesOver(from, to))); err != nil {
			c.mu.Unlock()
			return nil, err
		}
		found = found[:0]
		for r := range runs {
			start := max(from, r.page*pageSize)
			found = append(found, Range{start, min(to, r.end()*pageSize) - start})
		}
		c.mu.Unlock()
		for _, r := range MergeRanges(found) {
			ranges = appendRange(ranges, r)
		}
	}
	return ranges, nil
}

func pagesOver(from, to int64) (page, count int64) {
	return from / pageSize, (to+pageSize-1)/pageSize - from/pageSize
}
