package simulation

import (
	"math/rand/v2"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

// This file holds the load of a crowded world, whose volume is full and has no more disk than it was promised.

const (
	crowdedCapacity = 3 << 20
	cellsPerPage    = shardset.PageSize / cellSize
)

// fill writes the cells [from, to) that hold nothing yet.
func (w *world) fill(wr *writer, from, to int) error {
	const run = 64 * cellsPerPage
	for first := from; first < to; first += run {
		if wr.model.latest(first) == 0 {
			if err := w.write(wr, first, min(run, to-first)); err != nil {
				return err
			}
		}
	}
	return nil
}

// churn overwrites single pages, which leaves the cleaner the least to win and the checkpoints the most to store.
// Or it syncs small trims, which fill the log and free nothing.
func (w *world) churn(wr *writer, random *rand.Rand, from, to int) (err error) {
	anyPage := func() int { return (from/cellsPerPage + 1 + random.IntN((to-from)/cellsPerPage-2)) * cellsPerPage }
	if random.IntN(8) != 0 {
		for i := random.IntN(32); i >= 0 && err == nil; i-- {
			err = w.write(wr, anyPage(), cellsPerPage)
		}
		return err
	}
	first, count := anyPage(), 1+random.IntN(cellsPerPage)
	for i := random.IntN(16); i >= 0 && err == nil; i-- {
		if err = w.trim(wr, first, count); err == nil {
			err = w.flush(wr, "flush", wr.volume.Flush)
		}
	}
	return err
}
