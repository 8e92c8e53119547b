package catalog

import (
	"iter"
	"slices"

	"github.com/ecvolume/ecvolume/internal/engine/ledger"
	"github.com/ecvolume/ecvolume/internal/engine/lineage"
)

// A pageMap says where each page of the volume and of its snapshots is. Each stored page is in exactly one leaf.
type pageMap struct {
	dirs   [maxLeaves / leavesPerDir]*[leavesPerDir]column
	layers *lineage.Layers
	// countLive is told of each run that enters a leaf, or with a sign of -1 leaves it.
	countLive func(r run, sign int64)

	whole, dirty        ledger.MapSize
	homes               []ledger.MapSize // the leaves by their home
	stored, held, loose int64
	memory              int64
}

func (m *pageMap) present() view { return view{m.layers, m.layers.Present()} }

func (m *pageMap) view(id lineage.SnapshotID) (view, error) {
	top, err := m.layers.View(id)
	return view{m.layers, top}, err
}

// columns yields those numbered [from, to), skipping stretches that were never written.
func (m *pageMap) columns(from, to int64) iter.Seq2[int64, *column] {
	return func(yield func(int64, *column) bool) {
		for number := from; number < to; number++ {
			if dir := m.dirs[number/leavesPerDir]; dir == nil {
				number += leavesPerDir - 1 - number%leavesPerDir
			} else if !yield(number, &dir[number%leavesPerDir]) {
				return
			}
		}
	}
}

func (m *pageMap) columnsOver(page, count int64) iter.Seq2[int64, *column] {
	return m.columns(page/leafPages, (page+count+leafPages-1)/leafPages)
}

func inColumn(r run, number int64) run { return r.within(number*leafPages, (number+1)*leafPages) }

// runs yields, in order, the runs that a view has among the given pages, other than holes.
func (m *pageMap) runs(v view, page, count int64) iter.Seq[run] {
	return func(yield func(run) bool) {
		for number, c := range m.columnsOver(page, count) {
			part := inColumn(run{page: page, count: count}, number)
			for r := range c.runs(v, number, part.page, part.end()) {
				if !yield(r) {
					return
				}
			}
		}
	}
}

// leafRuns yields the runs among the given pages in each leaf that is wanted, hidden ones too.
func (m *pageMap) leafRuns(page, count int64, wanted func(*leaf) bool) iter.Seq2[*leaf, run] {
	return func(yield func(*leaf, run) bool) {
		for number, c := range m.columnsOver(page, count) {
			for i := range c.leaves {
				l := &c.leaves[i]
				if !wanted(l) {
					continue
				}
				for r := range l.runs(number, page, page+count) {
					if !yield(l, r) {
						return
					}
				}
			}
		}
	}
}

func (m *pageMap) get(page int64) location {
	for r := range m.runs(m.present(), page, 1) {
		return r.at
	}
	return hole
}

// column returns one, and makes its directory if need be.
func (m *pageMap) column(number int64) *column {
	dir := &m.dirs[number/leavesPerDir]
	if *dir == nil {
		*dir = new([leavesPerDir]column)
		m.memory += leavesPerDir * columnBytes
	}
	return &(*dir)[number%leavesPerDir]
}

// makeRoomFor makes the directories that a run needs. A hole needs none.
func (m *pageMap) makeRoomFor(r run) {
	if r.at != hole {
		const dirPages = leavesPerDir * leafPages
		for dir := r.page / dirPages; dir*dirPages < r.end(); dir++ {
			m.column(dir * leavesPerDir)
		}
	}
}

// set maps a run in a map that is in use, frees what that hides from every view, and returns how many columns it
// looked at.
func (m *pageMap) set(stamp lineage.Stamp, whole run) (visited int64) {
	m.makeRoomFor(whole)
	for number, c := range m.columnsOver(whole.page, whole.count) {
		r := inColumn(whole, number)
		if visited++; m.layers.IsZero() {
			m.setInColumn(number, c, stamp, r)
			continue
		}
		heldBefore := m.stored - c.storedIn(m.present(), number, r.page, r.end())
		if m.setInColumn(number, c, stamp, r) {
			m.clearBelow(number, c, stamp, r)
		}
		present := r.storedPages()
		if stamp != m.layers.Latest() {
			present = c.storedIn(m.present(), number, r.page, r.end())
		}
		m.setHeld(c, c.held+m.stored-present-heldBefore)
	}
	return visited
}

// setInColumn changes only the stamp's own leaf, and reports whether it did.
func (m *pageMap) setInColumn(number int64, c *column, stamp lineage.Stamp, r run) bool {
	if r.at == hole && c.trimmedAlready(m.layers, stamp, number, r) {
		return false
	}
	i, exists := c.find(stamp)
	if !exists {
		// A leaf with a later stamp of the layer was made after the last change with this one, and has it already.
		if r.at == hole && i == 0 || m.layers.Of(stamp) == nil || c.covering(m.layers, stamp) != nil {
			return false
		}
		m.insert(c, leaf{oldest: stamp, stamp: stamp})
	}
	// Even a leaf below that lacks the pages now may have them in a stored copy, or get them back from a replay.
	if r.at == hole && i > 0 {
		r.at = trimmed
	}
	m.setInLeaf(number, &c.leaves[i], r)
	return true
}

func (m *pageMap) clearBelow(number int64, c *column, stamp lineage.Stamp, r run) {
	layer := m.layers.Of(stamp)
	if layer == nil {
		return
	}
	for _, l := range c.inLayer(m.layers, layer) {
		if l.stamp < stamp {
			m.setInLeaf(number, l, run{r.page, r.count, hole})
		}
	}
	m.markLoose(c, layer)
	for fork := layer.Below; fork != nil && !fork.Viewed; fork = fork.Below {
		hidden := m.hiddenAbove(c, fork, r)
		for part, isHidden := range hidden.split(run{r.page, r.count, hole}) {
			for _, l := range c.inLayer(m.layers, fork) {
				if isHidden {
					m.setInLeaf(number, l, part)
				}
			}
		}
	}
}

func (m *pageMap) setInLeaf(number int64, l *leaf, r run) {
	m.countLive(r, +1)
	m.count(l, -1)
	l.set(number, r, func(old run) { m.countLive(old, -1) })
	m.count(l, +1)
}

func (m *pageMap) setHeld(c *column, held int64) { m.held, c.held = m.held+held-c.held, held }

// insert and remove leave it to the caller to count the leaf's runs as live.
func (m *pageMap) insert(c *column, l leaf) {
	i, _ := c.find(l.stamp)
	m.memory -= c.memory()
	c.leaves = slices.Insert(c.leaves, i, l)
	m.memory += c.memory()
	m.count(&l, +1)
}

func (m *pageMap) remove(c *column, unwanted func(*leaf) bool) {
	kept := c.leaves[:0]
	for i := range c.leaves {
		if l := &c.leaves[i]; unwanted(l) {
			m.count(l, -1)
		} else {
			kept = append(kept, *l)
		}
	}
	clear(c.leaves[len(kept):])
	m.memory -= c.memory()
	if c.leaves = kept; len(kept) < cap(kept)/4 {
		c.leaves = append([]leaf(nil), kept...)
	}
	m.memory += c.memory()
}

// replace puts a leaf in the place of those whose stamps it has, and shows each of them to replaced first.
func (m *pageMap) replace(c *column, with leaf, replaced func(*leaf)) {
	layer := m.layers.Of(with.stamp)
	m.remove(c, func(l *leaf) bool {
		covered := with.oldest <= l.stamp && l.stamp <= with.stamp && m.layers.Of(l.stamp) == layer
		if covered && replaced != nil {
			replaced(l)
		}
		return covered
	})
	m.insert(c, with)
}

func (m *pageMap) put(l *leaf, with leaf) {
	m.count(l, -1)
	*l = with
	m.count(l, +1)
}

func (m *pageMap) countRuns(l *leaf, sign int64) {
	for _, e := range l.entries {
		m.countLive(e.unpack(0), sign)
	}
}

// homedIn returns the leaves whose home is a slot.
func (m *pageMap) homedIn(slot int) *ledger.MapSize {
	for slot >= len(m.homes) {
		m.homes = append(m.homes, ledger.MapSize{})
	}
	return &m.homes[slot]
}

// count adds a leaf to the totals, or takes it out of them.
func (m *pageMap) count(l *leaf, sign int64) {
	size := l.size()
	m.memory += sign * int64(cap(l.entries)) * 8
	m.stored += sign * int64(l.stored)
	m.whole.Add(size, sign)
	m.homedIn(int(l.home)).Add(size, sign)
	if l.dirty {
		m.dirty.Add(size, sign)
	}
	if l.loose {
		m.loose += sign
	}
}
