package simulation

import (
	"flag"
	"fmt"
	"runtime/debug"
	"testing"
	"testing/synctest"
)

var (
	oneSeed   = flag.Uint64("seed", 0, "run only this seed, and print its story")
	firstSeed = flag.Uint64("first", 1, "the first seed")
	seedCount = flag.Uint64("seeds", 200, "how many seeds to run")
	keepGoing = flag.Bool("keep-going", false, "go on after a seed has failed")
)

func TestMain(m *testing.M) {
	// A world is small and short-lived, so at the usual pace a fifth of the time would go to collecting garbage.
	debug.SetGCPercent(600)
	m.Run()
}

func TestSimulation(t *testing.T) {
	if *oneSeed != 0 {
		runSeed(t, *oneSeed)
		return
	}
	const runners = 4
	for runner := range uint64(runners) {
		t.Run(fmt.Sprint("runner ", runner), func(t *testing.T) {
			t.Parallel()
			for seed := *firstSeed + runner; seed < *firstSeed+*seedCount && (*keepGoing || !t.Failed()); seed += runners {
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
