package volume

import (
	"iter"
	"slices"
	"sort"
)

// A location is where a page is: a segment's slot in the catalog, and the page's index in that segment.
type location uint64

const (
	indexBits    = 18
	locationBits = 42

	maxSegmentPages = 1 << indexBits
	firstSlot       = 3

	hole location = 0
	lost location = 1 << indexBits
	// unknown is only seen while a salvage works out where a page is.
	unknown location = 2 << indexBits
)

func locate(slot int, index int64) location { return location(slot)<<indexBits | location(index) }

func (l location) slot() int    { return int(l >> indexBits) }
func (l location) index() int64 { return int64(l % maxSegmentPages) }
func (l location) stored() bool { return l.slot() >= firstSlot }

// after returns the location of a later page of the same run.
func (l location) after(pages int64) location {
	if !l.stored() {
		return l
	}
	return l + location(pages)
}

// A run is consecutive pages at consecutive locations.
type run struct {
	page, count int64
	at          location
}

func (r run) end() int64 { return r.page + r.count }

// within returns the part of the run in [from, to), whose count may be zero or less.
func (r run) within(from, to int64) run {
	from = max(from, r.page)
	return run{from, min(to, r.end()) - from, r.at.after(from - r.page)}
}

// An entry packs a run into 8 bytes, which is what a page written at random costs in memory.
//
//	| first page in the leaf (12 bits) | count - 1 (10 bits) | location (42 bits) |
type entry uint64

const (
	leafPages     = 1 << 12
	countBits     = 10
	maxEntryPages = 1 << countBits
	leavesPerDir  = 1 << 10
	maxLeaves     = maxPages / leafPages
)

func pack(r run) entry {
	return entry(r.page%leafPages)<<(locationBits+countBits) | entry(r.count-1)<<locationBits | entry(r.at)
}

func (e entry) unpack(leaf int64) run {
	return run{
		page:  leaf*leafPages + int64(e>>(locationBits+countBits)),
		count: int64(e>>locationBits)%maxEntryPages + 1,
		at:    location(e % (1 << locationBits)),
	}
}

// A leaf maps 16 MiB of the volume. Its entries are sorted and do not overlap.
type leaf struct {
	entries []entry
	dirty   bool // changed since a checkpoint last took it
}

// search returns the place of the first entry that ends after the page.
func (l *leaf) search(number, page int64) int {
	return sort.Search(len(l.entries), func(i int) bool { return l.entries[i].unpack(number).end() > page })
}

// replace keeps little spare capacity, where append would double it.
func (l *leaf) replace(from, to int, with []entry) {
	old, size := l.entries, len(l.entries)-(to-from)+len(with)
	if size > cap(old) || size < cap(old)/4*3 {
		l.entries = append(slices.Grow([]entry(nil), size+size/32), old[:from]...)
	}
	l.entries = l.entries[:size]
	copy(l.entries[from+len(with):], old[to:])
	copy(l.entries[from:], with)
}

// A mapSize counts leaves and their entries.
type mapSize struct{ leaves, entries int64 }

// A pageMap says where each page is.
type pageMap struct {
	dirs         [maxLeaves / leavesPerDir]*[leavesPerDir]leaf
	whole, dirty mapSize // whole counts only leaves that have entries
	memory       int64
}

// leaves yields the leaves numbered [from, to), skipping stretches that were never written.
func (m *pageMap) leaves(from, to int64) iter.Seq2[int64, *leaf] {
	return func(yield func(int64, *leaf) bool) {
		for number := from; number < to; number++ {
			if dir := m.dirs[number/leavesPerDir]; dir == nil {
				number += leavesPerDir - 1 - number%leavesPerDir
			} else if !yield(number, &dir[number%leavesPerDir]) {
				return
			}
		}
	}
}

func (m *pageMap) leavesOver(page, count int64) iter.Seq2[int64, *leaf] {
	return m.leaves(page/leafPages, (page+count+leafPages-1)/leafPages)
}

// runs yields, in order, the runs among the given pages that are not holes.
func (m *pageMap) runs(page, count int64) iter.Seq[run] {
	return func(yield func(run) bool) {
		for number, l := range m.leavesOver(page, count) {
			for _, e := range l.entries[l.search(number, page):] {
				if r := e.unpack(number).within(page, page+count); r.count <= 0 || !yield(r) {
					return
				}
			}
		}
	}
}

func (m *pageMap) get(page int64) location {
	for r := range m.runs(page, 1) {
		return r.at
	}
	return hole
}

// set maps a run, and tells displaced what was mapped there before.
func (m *pageMap) set(r run, displaced func(run)) {
	if r.at != hole {
		const dirPages, dirBytes = leavesPerDir * leafPages, leavesPerDir * 32
		for dir := r.page / dirPages; dir*dirPages < r.end(); dir++ {
			if m.dirs[dir] == nil {
				m.dirs[dir] = new([leavesPerDir]leaf)
				m.memory += dirBytes
			}
		}
	}
	for number, l := range m.leavesOver(r.page, r.count) {
		m.setInLeaf(number, l, r.within(number*leafPages, (number+1)*leafPages), displaced)
	}
}

func (m *pageMap) setInLeaf(number int64, l *leaf, r run, displaced func(run)) {
	from := l.search(number, r.page)
	to := from
	var before, after run
	for ; to < len(l.entries); to++ {
		old := l.entries[to].unpack(number)
		if old.page >= r.end() {
			break
		}
		displaced(old.within(r.page, r.end()))
		if to == from {
			before = old.within(0, r.page)
		}
		after = old.within(r.end(), maxPages)
	}
	if r.at == hole {
		if from == to {
			return
		}
		r.count = 0
	} else if before.count <= 0 && from > 0 {
		// Sequential writes grow the entry before them.
		if left := l.entries[from-1].unpack(number); left.end() == r.page &&
			left.at.after(left.count) == r.at && left.at.slot() == r.at.slot() {
			from, r = from-1, run{left.page, left.count + r.count, left.at}
		}
	}

	with := make([]entry, 0, leafPages/maxEntryPages+2)
	for _, r := range [...]run{before, r, after} {
		for page := r.page; page < r.end(); page += maxEntryPages {
			with = append(with, pack(r.within(page, page+maxEntryPages)))
		}
	}
	m.count(l, -1)
	l.replace(from, to, with)
	l.dirty = true
	m.count(l, +1)
}

func (m *pageMap) markClean(l *leaf) {
	m.count(l, -1)
	l.dirty = false
	m.count(l, +1)
}

// count adds a leaf to the totals, or takes it out of them.
func (m *pageMap) count(l *leaf, sign int64) {
	entries := sign * int64(len(l.entries))
	m.memory += sign * int64(cap(l.entries)) * 8
	if entries != 0 {
		m.whole = mapSize{m.whole.leaves + sign, m.whole.entries + entries}
	}
	if l.dirty {
		m.dirty = mapSize{m.dirty.leaves + sign, m.dirty.entries + entries}
	}
}
