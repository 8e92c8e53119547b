package shardset

import (
	"iter"
	"math/bits"
	"slices"
)

// A Mask is a set of shard indexes.
type Mask uint32

// MaskOf returns the set of the given indexes.
func MaskOf(indexes ...int) (m Mask) {
	for _, i := range indexes {
		m |= 1 << i
	}
	return m
}

// Has reports whether the index is in the set.
func (m Mask) Has(index int) bool { return m&(1<<index) != 0 }

// Count returns the size of the set.
func (m Mask) Count() int { return bits.OnesCount32(uint32(m)) }

// Each yields the indexes in ascending order.
func (m Mask) Each() iter.Seq[int] {
	return func(yield func(int) bool) {
		for rest := m; rest != 0; rest &= rest - 1 {
			if !yield(bits.TrailingZeros32(uint32(rest))) {
				return
			}
		}
	}
}

// Indexes returns the indexes in ascending order.
func (m Mask) Indexes() []int { return slices.Collect(m.Each()) }

// Where returns the indexes for which keep is true.
func (m Mask) Where(keep func(index int) bool) (kept Mask) {
	for i := range m.Each() {
		if keep(i) {
			kept |= 1 << i
		}
	}
	return kept
}

// First returns the lowest count indexes, or all if there are fewer.
func (m Mask) First(count int) Mask {
	return m.Where(func(int) bool { count--; return count >= 0 })
}
