//go:build soak

package simulation

import (
	"flag"
	"fmt"
	"runtime"
	"sync/atomic"
	"testing"
	"time"
)

var soakFor = flag.Duration("soak", time.Minute, "how long to run new seeds")

func TestSoak(t *testing.T) {
	first, end := uint64(time.Now().Unix())*1000, time.Now().Add(*soakFor)
	var count atomic.Uint64
	t.Cleanup(func() { fmt.Printf("ran %d seeds, from %d on\n", count.Load(), first+1) })
	for runner := range runtime.GOMAXPROCS(0) {
		t.Run(fmt.Sprint("runner ", runner), func(t *testing.T) {
			t.Parallel()
			for time.Now().Before(end) && !t.Failed() {
				runSeed(t, first+count.Add(1))
			}
		})
	}
}
