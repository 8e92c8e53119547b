package faultfs

import (
	"math/rand/v2"
	"slices"
)

// tearUnit is far below a sector, so nothing can come to rely on atomic writes.
const tearUnit = 8

type span struct{ from, to int }

type inode struct {
	cached, stored []byte
	dirty          []span
	fault          InodeFault
	badSectors     map[int]SectorFault // by page
}

func resize(data []byte, size int) []byte {
	if size <= len(data) {
		return data[:size]
	}
	return append(data, make([]byte, size-len(data))...)
}

func (n *inode) write(p []byte, offset int) {
	n.cached = resize(n.cached, max(len(n.cached), offset+len(p)))
	copy(n.cached[offset:], p)
	n.dirty = append(n.dirty, span{offset, offset + len(p)})
}

func (n *inode) store(s span) {
	if to := min(s.to, len(n.cached), len(n.stored)); s.from < to {
		copy(n.stored[s.from:to], n.cached[s.from:to])
	}
}

func (n *inode) sync() {
	n.stored = resize(n.stored, len(n.cached))
	for _, s := range n.dirty {
		n.store(s)
	}
	n.dirty = nil
}

// tear keeps any size between the stored and the cached one, and of each unsynced write all, nothing or scraps.
func (n *inode) tear(random *rand.Rand) {
	least, most := min(len(n.stored), len(n.cached)), max(len(n.stored), len(n.cached))
	sizes := []int{least, most, least + random.IntN(most-least+1)}
	n.stored = resize(n.stored, sizes[random.IntN(len(sizes))])
	for _, s := range n.dirty {
		switch random.IntN(3) {
		case 0:
			n.store(s)
		case 1:
			step := max(tearUnit, (s.to-s.from)/16)
			for from := s.from; from < s.to; from += step {
				if random.IntN(2) == 0 {
					n.store(span{from, min(from+step, s.to)})
				}
			}
		}
	}
	n.dirty, n.cached = nil, slices.Clone(n.stored)
}
