package catalog

import (
	"cmp"
	"iter"
	"slices"

	"github.com/ecvolume/ecvolume/internal/engine/lineage"
)

// A column is the leaves for the same 16 MiB. A volume that never had a snapshot has one at most.
type column struct {
	leaves []leaf // by rising stamp
	// held counts the stored pages that only snapshots have.
	held int64
}

const columnBytes = 32

// find returns the place of the first leaf whose stamp is not lower.
func (c *column) find(stamp lineage.Stamp) (place int, exact bool) {
	place = len(c.leaves)
	if last := place - 1; last >= 0 && c.leaves[last].stamp <= stamp {
		if exact = c.leaves[last].stamp == stamp; exact {
			place = last
		}
		return place, exact
	}
	return slices.BinarySearchFunc(c.leaves, stamp, func(l leaf, stamp lineage.Stamp) int { return cmp.Compare(l.stamp, stamp) })
}

// inLayer yields a layer's leaves with their places, the highest first.
func (c *column) inLayer(layers *lineage.Layers, layer *lineage.Layer) iter.Seq2[int, *leaf] {
	return func(yield func(int, *leaf) bool) {
		end, _ := c.find(layer.Top + 1)
		for i := end - 1; i >= 0 && c.leaves[i].stamp >= layer.Bottom; i-- {
			if layers.Of(c.leaves[i].stamp) == layer && !yield(i, &c.leaves[i]) {
				return
			}
		}
	}
}

// covering returns the leaf that has the changes with a stamp, if there is one.
func (c *column) covering(layers *lineage.Layers, stamp lineage.Stamp) *leaf {
	from, _ := c.find(stamp)
	for i := from; i < len(c.leaves); i++ {
		if l := &c.leaves[i]; l.oldest <= stamp && layers.Of(l.stamp) == layers.Of(stamp) {
			return l
		}
	}
	return nil
}

// A view is the volume, or a snapshot: the layers up to one.
type view struct {
	layers *lineage.Layers
	top    *lineage.Layer
}

func (v view) has(l *leaf) bool { return v.top.Has(v.layers.Of(l.stamp)) }

// runs yields, in order, what a view has among the pages [from, to), other than holes.
func (c *column) runs(v view, number, from, to int64) iter.Seq[run] {
	return func(yield func(run) bool) {
		if len(c.leaves) == 1 && v.has(&c.leaves[0]) {
			for r := range c.leaves[0].runs(number, from, to) {
				if r.at != trimmed && !yield(r) {
					return
				}
			}
			return
		}
		var few [4]run
		for _, r := range c.overlay(few[:0], v, number, from, to) {
			if !yield(r) {
				return
			}
		}
	}
}

// overlay appends those runs. It goes down the leaves until each page is accounted for.
func (c *column) overlay(found []run, v view, number, from, to int64) []run {
	var hidden pageSet
	open, hint := to-from, hintOf(from, to-from)
	for i := len(c.leaves) - 1; i >= 0 && open > 0; i-- {
		l := &c.leaves[i]
		if l.hint&hint == 0 || !v.has(l) {
			continue
		}
		for r := range l.runs(number, from, to) {
			for part, isHidden := range hidden.split(r) {
				if isHidden {
					continue
				}
				if open -= part.count; part.at != trimmed {
					found = append(found, part)
				}
			}
			hidden.add(r)
		}
	}
	slices.SortFunc(found, func(a, b run) int { return cmp.Compare(a.page, b.page) })
	return found
}

// storedIn counts the stored pages that a view has among [from, to).
func (c *column) storedIn(v view, number, from, to int64) (pages int64) {
	for r := range c.runs(v, number, from, to) {
		pages += r.storedPages()
	}
	return pages
}

func (c *column) memory() int64 { return int64(cap(c.leaves)) * leafBytes }
