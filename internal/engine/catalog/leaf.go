package catalog

import (
	"iter"
	"math/bits"
	"slices"
	"sort"

	"github.com/ecvolume/ecvolume/internal/engine/ledger"
	"github.com/ecvolume/ecvolume/internal/engine/lineage"
)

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

// A leaf has the changes to 16 MiB of the volume that carry some stamps of one layer.
type leaf struct {
	entries []entry // sorted, and without overlap
	// hint has at least the hintOf each entry. It spares a read most of the small leaves that snapshots leave.
	hint uint64
	// oldest and stamp are the first and the last of those stamps. Only the last can bring more changes.
	oldest, stamp lineage.Stamp
	// home is the slot of the checkpoint segment with its latest copy, or noHome. An emptied leaf keeps one,
	// since older copies may still be about.
	home   uint32
	stored uint16 // pages that are neither holes nor lost
	dirty  bool   // changed since that copy
	// loose means that its layer has more leaves for these pages, which the next checkpoint makes one.
	loose bool
}

const leafBytes = 48

const noHome = 0

// size bounds the spans by the pages that part them.
func (l *leaf) size() ledger.MapSize {
	entries := int64(len(l.entries))
	return ledger.MapSize{
		Leaves: 1, Stamped: int64(min(1, l.stamp)), Entries: entries, Spans: min(entries, 2*(leafPages-int64(l.stored))+1),
	}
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

// runs yields, in order, the leaf's runs among the pages [from, to).
func (l *leaf) runs(number, from, to int64) iter.Seq[run] {
	return func(yield func(run) bool) {
		for _, e := range l.entries[l.search(number, from):] {
			if r := e.unpack(number).within(from, to); r.count <= 0 || !yield(r) {
				return
			}
		}
	}
}

// add takes a run that comes after all others, and fits in an entry.
func (l *leaf) add(r run) {
	l.entries, l.stored, l.hint = append(l.entries, pack(r)), l.stored+uint16(r.storedPages()), l.hint|hintOf(r.page, r.count)
}

// set maps a run, and tells displaced what was mapped there before.
func (l *leaf) set(number int64, r run, displaced func(run)) {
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
	l.replace(from, to, with)
	l.stored, l.hint, l.dirty = uint16(stored), l.hint|hintOf(r.page, r.count), true
}

// hintOf has a bit for each page's number modulo 64.
func hintOf(page, count int64) uint64 { return bits.RotateLeft64(1<<min(count, 64)-1, int(page%64)) }
