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

func (v view) has(l *leaf) bool { return v.layers.Has(v.top, l.stamp) }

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
		found := make([]run, 0, 4)
		for r := range c.overlay(v, number, from, to) {
			if r.at != trimmed {
				found = append(found, r)
			}
		}
		slices.SortFunc(found, func(a, b run) int { return cmp.Compare(a.page, b.page) })
		for _, r := range found {
			if !yield(r) {
				return
			}
		}
	}
}

// overlay yields what a view has, trims too, in no order. It goes down the leaves until each page is accounted for.
func (c *column) overlay(v view, number, from, to int64) iter.Seq[run] {
	return func(yield func(run) bool) {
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
					if open -= part.count; !yield(part) {
						return
					}
				}
				hidden.add(r)
			}
		}
	}
}

// trimmedAlready reports whether a trim with a stamp would only repeat those of an earlier snapshot, as a file system's
// regular trims of its free space do. It needs a viewed layer right below: any other may have been pruned for this very trim.
func (c *column) trimmedAlready(layers *lineage.Layers, stamp lineage.Stamp, number int64, r run) bool {
	layer := layers.Of(stamp)
	if layer == nil || layer.Below == nil || !layer.Below.Viewed {
		return false
	}
	for _, l := range c.inLayer(layers, layer) {
		if l.stamp != stamp {
			return false
		}
	}
	var pages int64
	for part := range c.overlay(view{layers, layer}, number, r.page, r.end()) {
		if pages += part.count; part.at != trimmed {
			return false
		}
	}
	return pages == r.count
}

// storedIn counts the stored pages that a view has among [from, to).
func (c *column) storedIn(v view, number, from, to int64) (pages int64) {
	for r := range c.overlay(v, number, from, to) {
		pages += r.storedPages()
	}
	return pages
}

func (c *column) memory() int64 { return int64(cap(c.leaves)) * leafBytes }
