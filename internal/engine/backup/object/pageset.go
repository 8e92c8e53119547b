package object

import (
	"iter"
	"math/bits"
)

// A PageSet is some of a region's pages.
type PageSet [RegionPages / 64]uint64

// Add puts a page in the set.
func (s *PageSet) Add(page int) { s[page/64] |= 1 << (page % 64) }

// Has reports whether a page is in the set.
func (s *PageSet) Has(page int) bool { return s[page/64]&(1<<(page%64)) != 0 }

// Count returns the number of pages.
func (s PageSet) Count() (count int) {
	for _, word := range s {
		count += bits.OnesCount64(word)
	}
	return count
}

// Union returns the pages that are in either set.
func (s PageSet) Union(other PageSet) PageSet {
	for i := range s {
		s[i] |= other[i]
	}
	return s
}

// Within returns the pages that are in both sets.
func (s PageSet) Within(other PageSet) PageSet { return s.Without(s.Without(other)) }

// Without returns the pages that are not in the other set.
func (s PageSet) Without(other PageSet) PageSet {
	for i := range s {
		s[i] &^= other[i]
	}
	return s
}

// Runs yields the first page and the length of each run.
func (s *PageSet) Runs() iter.Seq2[int, int] {
	return func(yield func(int, int) bool) {
		for page := 0; page < RegionPages; {
			length := 0
			for page+length < RegionPages && s.Has(page+length) {
				length++
			}
			if length > 0 && !yield(page, length) {
				return
			}
			page += max(1, length)
		}
	}
}
