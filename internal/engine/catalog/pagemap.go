package catalog

import (
	"iter"
	"slices"
	"sort"

	"github.com/ecvolume/ecvolume/internal/engine/ledger"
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

func (r run) storedPages() int64 {
	if !r.at.stored() {
		return 0
	}
	return r.count
}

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
	leafPages     = ledger.LeafPages
	countBits     = 10
	maxEntryPages = 1 << countBits
	leavesPerDir  = 1 << 10
	maxLeaves     = MaxPages / leafPages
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
	// home is the slot of the checkpoint segment with its latest copy, or noHome. An emptied leaf keeps one,
	// since older copies may still be about.
	home   uint32
	stored uint16 // pages that are neither holes nor lost
	dirty  bool   // changed since that copy
}

const noHome = 0

// size bounds the spans by the pages that part them.
func (l *leaf) size() ledger.MapSize {
	if len(l.entries) == 0 && l.home == noHome && !l.dirty {
		return ledger.MapSize{}
	}
	entries := int64(len(l.entries))
	return ledger.MapSize{Leaves: 1, Entries: entries, Spans: min(entries, 2*(leafPages-int64(l.stored))+1)}
}

// search returns the place of the first entry that ends after the page.
func (l *leaf) search(number, page int64) int {
	// Each entry has a page at least, which leaves little to search in the large leaves that miss the cache.
	offset := int(max(0, page-number*leafPages))
	from, to := max(0, len(l.entries)-(leafPages-offset)), min(len(l.entries), offset)
	return from + sort.Search(to-from, func(i int) bool { return l.entries[from+i].unpack(number).end() > page })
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

// A pageMap says where each page is.
type pageMap struct {
	dirs         [maxLeaves / leavesPerDir]*[leavesPerDir]leaf
	whole, dirty ledger.MapSize
	homes        []ledger.MapSize // the leaves by their home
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

// leaf returns a leaf, and makes its directory if need be.
func (m *pageMap) leaf(number int64) *leaf {
	const dirBytes = leavesPerDir * 32
	dir := &m.dirs[number/leavesPerDir]
	if *dir == nil {
		*dir = new([leavesPerDir]leaf)
		m.memory += dirBytes
	}
	return &(*dir)[number%leavesPerDir]
}

// makeRoomFor makes the directories that a run needs. A hole needs none.
func (m *pageMap) makeRoomFor(r run) {
	if r.at != hole {
		const dirPages = leavesPerDir * leafPages
		for dir := r.page / dirPages; dir*dirPages < r.end(); dir++ {
			m.leaf(dir * leavesPerDir)
		}
	}
}

// set maps a run, tells displaced what was mapped there before, and returns how many leaves it looked at.
func (m *pageMap) set(r run, displaced func(run)) (visited int64) {
	m.makeRoomFor(r)
	for number, l := range m.leavesOver(r.page, r.count) {
		m.setInLeaf(number, l, r.within(number*leafPages, (number+1)*leafPages), displaced)
		visited++
	}
	return visited
}

func (m *pageMap) setInLeaf(number int64, l *leaf, r run, displaced func(run)) {
	from := l.search(number, r.page)
	to, stored := from, int64(l.stored)+r.storedPages()
	var before, after run
	for ; to < len(l.entries); to++ {
		old := l.entries[to].unpack(number)
		if old.page >= r.end() {
			break
		}
		gone := old.within(r.page, r.end())
		displaced(gone)
		stored -= gone.storedPages()
		if to == from {
			before = old.within(0, r.page)
		}
		after = old.within(r.end(), MaxPages)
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
	l.stored, l.dirty = uint16(stored), true
	m.count(l, +1)
}

// saved notes that a checkpoint segment has the leaf as it is now.
func (m *pageMap) saved(l *leaf, home int) { m.put(l, leaf{l.entries, uint32(home), l.stored, false}) }

func (m *pageMap) put(l *leaf, with leaf) {
	m.count(l, -1)
	*l = with
	m.count(l, +1)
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
	m.whole.Add(size, sign)
	m.homedIn(int(l.home)).Add(size, sign)
	if l.dirty {
		m.dirty.Add(size, sign)
	}
}
