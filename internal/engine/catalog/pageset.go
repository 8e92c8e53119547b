package catalog

import (
	"iter"
	"math/bits"
)

// A pageSet has a bit for each page of one leaf.
type pageSet [leafPages / 64]uint64

func (s *pageSet) add(r run) {
	for at, end := r.page%leafPages, r.page%leafPages+r.count; at < end; at += 64 - at%64 {
		s[at/64] |= (1<<min(end-at, 64) - 1) << (at % 64)
	}
}

func (s *pageSet) addLeaf(l *leaf) {
	for _, e := range l.entries {
		s.add(e.unpack(0))
	}
}

func (s *pageSet) intersect(other *pageSet) {
	for i := range s {
		s[i] &= other[i]
	}
}

// split yields the parts of a run in order, and whether each is in the set.
func (s *pageSet) split(r run) iter.Seq2[run, bool] {
	return func(yield func(run, bool) bool) {
		for r.count > 0 {
			count, inside := s.alike(r.page%leafPages, r.count)
			if !yield(r.within(r.page, r.page+count), inside) {
				return
			}
			r = r.within(r.page+count, r.end())
		}
	}
}

// alike returns how many pages from one on, up to a limit, are all in the set or all outside it.
func (s *pageSet) alike(from, limit int64) (count int64, inside bool) {
	inside = s[from/64]>>(from%64)&1 != 0
	for at := from; at < from+limit; at += 64 - at%64 {
		others := s[at/64]
		if inside {
			others = ^others
		}
		if others >>= at % 64; others != 0 {
			return min(limit, at-from+int64(bits.TrailingZeros64(others))), inside
		}
	}
	return limit, inside
}
