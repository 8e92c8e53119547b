package simulation

import (
	"flag"
	"fmt"
	"testing"
	"testing/synctest"
)

var (
	oneSeed   = flag.Uint64("seed", 0, "run only this seed, and print its story")
	firstSeed = flag.Uint64("first", 1, "the first seed")
	seedCount = flag.Uint64("seeds", 200, "how many seeds to run")
)

func TestSimulation(t *testing.T) {
	if *oneSeed != 0 {
		runSeed(t, *oneSeed)
		return
	}
	const lanes = 4
	for lane := range uint64(lanes) {
		t.Run(fmt.Sprint("lane ", lane), func(t *testing.T) {
			t.Parallel()
			for seed := *firstSeed + lane; seed < *firstSeed+*seedCount && !t.Failed(); seed += lanes {
				runSeed(t, seed)
			}
		})
	}
}

func runSeed(t *testing.T, seed uint64) {
	t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			w := newWorld(t, seed)
			defer w.tearDown()
			w.injectFaults()
			if w.lossy {
				w.salvage()
			} else {
				w.converge()
			}
		})
	})
}
