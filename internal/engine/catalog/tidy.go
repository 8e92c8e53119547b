package catalog

import (
	"slices"

	"github.com/ecvolume/ecvolume/internal/engine/lineage"
)

// Deleting a snapshot changes only the tree. What follows is done here, and needs nothing to be stored first:
//
//   - Pruning frees the pages that nothing has any more. They stay hidden for good, so if an older copy of their leaf
//     brings them back after a restart, they are pruned again.
//   - Fusing makes one leaf of those that a layer has in a column. Their copies are needed until the new leaf is
//     stored, so unless at most one has a copy, that is left to the checkpoint.

// tidyEntries bounds the work of one call of Tidy, to some tens of milliseconds.
const tidyEntries = 1 << 21

// SetTree takes a tree that a manifest has committed.
func (c *Catalog) SetTree(tree lineage.Tree) {
	layers := tree.Layers()
	c.mu.Lock()
	defer c.mu.Unlock()
	// A new snapshot frees nothing.
	if layers.SnapshotCount() <= c.pages.layers.SnapshotCount() {
		c.untidy = maxLeaves
	}
	c.pages.layers = layers
}

// Tree returns the one that the map follows.
func (c *Catalog) Tree() lineage.Tree {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.pages.layers.Tree
}

// Untidy reports whether the map was loaded, or lost a layer, and Tidy has not got through it since.
func (c *Catalog) Untidy() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.untidy > 0
}

// Tidy prunes and fuses the next few columns.
func (c *Catalog) Tidy() { c.tidySome(c.pages.pruneAndFuse) }

// Prune is Tidy without fusing, for when changes may yet come whose stamps a fused leaf would pass over.
func (c *Catalog) Prune() { c.tidySome(c.pages.prune) }

func (c *Catalog) tidySome(tidy func(int64, *column)) {
	for work := 0; work < tidyEntries && c.Untidy(); {
		work += c.tidyNext(tidy)
	}
}

// tidyNext goes round and round, so that frequent deletions leave no column out. It takes the lock for just one, so that
// reads go on.
func (c *Catalog) tidyNext(tidy func(int64, *column)) (work int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	const leastWork = 16
	next := int64(maxLeaves)
	for number, col := range c.pages.columns(c.tidyFrom, maxLeaves) {
		for i := range col.leaves {
			work += leastWork + len(col.leaves[i].entries)
		}
		tidy(number, col)
		next = number + 1
		break
	}
	c.untidy, c.tidyFrom = max(0, c.untidy-(next-c.tidyFrom)), next%maxLeaves
	return work + 1
}

func (m *pageMap) pruneAndFuse(number int64, c *column) {
	m.prune(number, c)
	m.fuseUnstored(c)
}

// prune removes what no view has.
func (m *pageMap) prune(number int64, c *column) {
	m.removeUnneeded(c)
	for i := range c.leaves {
		if layer := m.layers.Of(c.leaves[i].stamp); c.isTopOf(m.layers, layer, i) {
			m.pruneLayer(c, layer)
		}
	}
	m.recountHeld(number, c)
}

func (m *pageMap) recountHeld(number int64, c *column) {
	var held int64
	if len(c.leaves) > 1 || len(c.leaves) == 1 && !m.present().has(&c.leaves[0]) {
		for i := range c.leaves {
			held += int64(c.leaves[i].stored)
		}
		held -= c.storedIn(m.present(), number, number*leafPages, (number+1)*leafPages)
	}
	m.setHeld(c, held)
}

// removeUnneeded drops the leaves whose stamps the tree has lost. A restart ignores their copies.
func (m *pageMap) removeUnneeded(c *column) {
	m.remove(c, func(l *leaf) bool {
		unneeded := m.layers.Of(l.stamp) == nil
		if unneeded {
			m.countRuns(l, -1)
		}
		return unneeded
	})
}

func (c *column) isTopOf(layers *lineage.Layers, layer *lineage.Layer, place int) bool {
	for top := range c.inLayer(layers, layer) {
		return top == place
	}
	return false
}

// pruneLayer leaves each page in one of the layer's leaves at most.
func (m *pageMap) pruneLayer(c *column, layer *lineage.Layer) {
	if !m.markLoose(c, layer) && layer.Viewed {
		return
	}
	hidden := m.hiddenAbove(c, layer, run{count: leafPages})
	for _, l := range c.inLayer(m.layers, layer) {
		m.hide(l, &hidden)
		hidden.addLeaf(l)
	}
}

// hiddenAbove returns the pages of a run for which no view looks as far down as a layer.
func (m *pageMap) hiddenAbove(c *column, layer *lineage.Layer, within run) (hidden pageSet) {
	if layer.Viewed {
		return hidden
	}
	hidden.add(within)
	for _, above := range layer.Above {
		hiddenThere := m.hiddenAbove(c, above, within)
		for _, l := range c.inLayer(m.layers, above) {
			for r := range l.runs(within.page/leafPages, within.page, within.end()) {
				hiddenThere.add(r)
			}
		}
		hidden.intersect(&hiddenThere)
	}
	return hidden
}

func (m *pageMap) hide(l *leaf, hidden *pageSet) {
	if *hidden == (pageSet{}) {
		return
	}
	kept := *l
	kept.entries, kept.stored, kept.hint = make([]entry, 0, len(l.entries)), 0, 0
	for _, e := range l.entries {
		for part, isHidden := range hidden.split(e.unpack(0)) {
			if isHidden {
				m.countLive(part, -1)
			} else {
				kept.add(part)
			}
		}
	}
	kept.entries = append([]entry(nil), kept.entries...)
	m.put(l, kept)
}

// markLoose reports whether a layer has several leaves in a column, and if so has the next checkpoint fuse them.
func (m *pageMap) markLoose(c *column, layer *lineage.Layer) bool {
	count := 0
	for range c.inLayer(m.layers, layer) {
		count++
	}
	for _, l := range c.inLayer(m.layers, layer) {
		if count > 1 && !l.loose {
			marked := *l
			marked.loose, marked.dirty = true, true
			m.put(l, marked)
		}
	}
	return count > 1
}

// fused returns one leaf for a pruned layer's, and how many of them have a copy. If that is one, it has the same home.
func (m *pageMap) fused(c *column, layer *lineage.Layer) (fused leaf, copies int) {
	var (
		entries []entry
		lowest  int
	)
	for i, l := range c.inLayer(m.layers, layer) {
		entries, lowest = append(entries, l.entries...), i
		if fused.oldest, fused.stamp = l.oldest, max(fused.stamp, l.stamp); l.home != noHome {
			fused.home, copies = l.home, copies+1
		}
	}
	slices.Sort(entries) // by their first pages
	fused.entries, fused.dirty = entries[:0], true
	for _, e := range entries {
		if r := e.unpack(0); r.at != trimmed || lowest > 0 {
			fused.add(r)
		}
	}
	fused.entries = append([]entry(nil), fused.entries...)
	return fused, copies
}

// fuseUnstored keeps snapshots that come and go between checkpoints from piling up leaves.
func (m *pageMap) fuseUnstored(c *column) {
	for i := len(c.leaves) - 1; i >= 0; i-- {
		if layer := m.layers.Of(c.leaves[i].stamp); c.leaves[i].loose && c.isTopOf(m.layers, layer, i) {
			if fused, copies := m.fused(c, layer); copies <= 1 {
				m.replace(c, fused, nil)
				i, _ = c.find(fused.stamp)
			}
		}
	}
}
