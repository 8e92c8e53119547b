package program

import (
	"context"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"

	"github.com/ecvolume/ecvolume/internal/base/pause"
)

// FreeMemoryWhenIdle gives memory back once a burst of work is over. Go would
// take several minutes, since a process that does not allocate seldom collects.
func FreeMemoryWhenIdle(ctx context.Context) {
	const interval, trickle, burst = 5 * time.Second, 1 << 20, 4 << 20
	allocated := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}}
	var last, atLastFree uint64
	for pause.For(ctx, interval) == nil {
		metrics.Read(allocated)
		now := allocated[0].Value.Uint64()
		if now-last < trickle && now-atLastFree > burst {
			runtime.GC() // a sync.Pool's buffers last one collection
			debug.FreeOSMemory()
			atLastFree = now
		}
		last = now
	}
}
