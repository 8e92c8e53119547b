package backup

import (
	"context"
	"sync"

	"golang.org/x/sync/semaphore"

	"github.com/ecvolume/ecvolume/internal/base/bufpool"
	"github.com/ecvolume/ecvolume/internal/engine/backup/object"
)

// A full pack is a little larger than bufpool's largest buffer, so large ones have a pool here, all of one size.
var (
	largeSize    = object.MaxPackSize(object.RegionPages)
	largeBuffers = sync.Pool{New: func() any { return new(make([]byte, largeSize)) }}
)

const (
	largeFrom = 4 << 20
	// A verb has so many large buffers, 81 MiB in all, or their worth in small ones.
	buildingBuffers, fetchingBuffers = 3, 2
)

// GCPercent suits a process that runs one verb. By default Go lets garbage grow as large as the buffers.
const GCPercent = 25

// HeapLimit leaves the rest of a verb's 256 MiB to the program's code.
const HeapLimit = 200 << 20

// A budget bounds the memory in buffers for packs and regions.
type budget struct{ bytes *semaphore.Weighted }

func newBudget(large int) budget {
	return budget{semaphore.NewWeighted(int64(large * largeSize))}
}

func cost(size int) int64 {
	if size > largeFrom {
		return int64(largeSize)
	}
	return 2 * int64(size) // bufpool rounds up to a power of two
}

// take waits for a buffer, of any contents.
func (b budget) take(ctx context.Context, size int) ([]byte, error) {
	if err := b.bytes.Acquire(ctx, cost(size)); err != nil {
		return nil, context.Cause(ctx)
	}
	if size > largeFrom {
		return (*largeBuffers.Get().(*[]byte))[:size], nil
	}
	return bufpool.Get(size), nil
}

// give takes back a buffer just as take returned it.
func (b budget) give(buffer []byte) {
	if len(buffer) > largeFrom {
		largeBuffers.Put(&buffer)
	} else {
		bufpool.Put(buffer)
	}
	b.bytes.Release(cost(len(buffer)))
}
