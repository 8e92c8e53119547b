package cli

import (
	"context"
	"iter"

	"github.com/ecvolume/ecvolume/internal/cli/image"
	"github.com/ecvolume/ecvolume/internal/engine/volume"
)

// readAhead is how many chunks are read at once.
const readAhead = 4

// rangeWindow is how much of a volume is asked about at once, which bounds the list of ranges.
const rangeWindow = 1 << 30

// chunk is a read that may still be under way.
type chunk struct {
	offset int64
	data   []byte
	lost   []volume.Range
	done   chan error
}

// readChunks reads the volume from one offset to another, skipping its holes, and hands the chunks to use in order.
// The first may begin a little earlier.
func readChunks(ctx context.Context, v contents, from, end int64, read, use func(*chunk) error) (err error) {
	var reading []*chunk
	useOldest := func() (*chunk, error) {
		c := reading[0]
		reading = reading[1:]
		if err := <-c.done; err != nil {
			return nil, err
		}
		return c, use(c)
	}
	for offset, failure := range allocatedChunks(ctx, v, from, end) {
		if failure != nil {
			return failure
		}
		var c *chunk
		if len(reading) < readAhead {
			c = &chunk{data: make([]byte, image.ChunkSize), done: make(chan error, 1)}
		} else if c, err = useOldest(); err != nil {
			return err
		}
		c.offset, c.data = offset, c.data[:min(image.ChunkSize, end-offset)]
		reading = append(reading, c)
		go func() { c.done <- read(c) }()
	}
	for len(reading) > 0 && err == nil {
		_, err = useOldest()
	}
	return err
}

// allocatedChunks yields the offsets of the chunks that are not all hole.
func allocatedChunks(ctx context.Context, v contents, from, end int64) iter.Seq2[int64, error] {
	return func(yield func(int64, error) bool) {
		next := int64(0)
		for start := from; start < end; start += rangeWindow {
			allocated, err := v.Allocated(ctx, start, min(rangeWindow, end-start))
			if err != nil {
				yield(0, err)
				return
			}
			for _, r := range allocated {
				for next = max(next, r.Offset-r.Offset%image.ChunkSize); next < min(r.End(), end); next += image.ChunkSize {
					if !yield(next, nil) {
						return
					}
				}
			}
		}
	}
}
