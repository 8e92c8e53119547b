package repair

import (
	"cmp"
	"context"
	"time"

	"golang.org/x/time/rate"

	"github.com/ecvolume/ecvolume/internal/base/bufpool"
	"github.com/ecvolume/ecvolume/internal/base/pause"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// A delivery is what the helpers sent of one stripe, by index.
type delivery struct {
	sent [][]byte
	errs shardset.Results
}

// release is for a delivery of which nothing was kept as a block.
func (d delivery) release() {
	for _, buf := range d.sent {
		bufpool.Put(buf)
	}
}

// fetch asks each helper for the same sub-symbols of every stripe, in one request. Blocks at hand supply their own.
func (b *rebuilder) fetch(ctx context.Context, from *shardset.Group, segment shardserver.SegmentID, stripes []*stripeWork, wants [][]int) ([]delivery, error) {
	var (
		deliveries = make([]delivery, len(stripes))
		reads      = make([][]shardserver.BlockRead, from.N)
		readFor    = make([][]int, from.N) // the stripe of each read
		total      int
	)
	for j, s := range stripes {
		deliveries[j] = delivery{make([][]byte, from.N), make(shardset.Results, from.N)}
		for i, subSymbols := range wants {
			deliveries[j].sent[i] = bufpool.Get(len(subSymbols) * s.SubSymbolSize)
			for _, read := range runsOf(segment, s.Layout(), subSymbols, deliveries[j].sent[i]) {
				if s.have.Has(i) {
					copy(read.Into, s.blocks[i][read.From:])
				} else {
					reads[i], readFor[i], total = append(reads[i], read), append(readFor[i], j), total+len(read.Into)
				}
			}
		}
	}
	if err := pace(ctx, b.limiter, total); err != nil {
		return nil, err
	}
	helpers := from.All().Where(func(i int) bool { return len(reads[i]) > 0 })
	deadline := shardset.Deadline{Limit: shardset.SlowLimit, Enough: max(1, helpers.Count()-(from.N-from.K))}
	results := from.Each(ctx, helpers, nil, deadline, func(ctx context.Context, i int, c shardserver.Client) error {
		// A planned move reads from one shard alone, and has to gain on the writer.
		if from != b.previous {
			c = c.InBackground()
		}
		return c.Read(ctx, reads[i])
	})
	for i := range helpers.Each() {
		for x, read := range reads[i] {
			if err := cmp.Or(results[i], read.Err); err != nil {
				deliveries[readFor[i][x]].errs[i] = err
			} else {
				b.readBytes.Add(int64(len(read.Into)))
			}
		}
	}
	return deliveries, context.Cause(ctx)
}

// runsOf returns one read for each run of consecutive sub-symbols.
func runsOf(segment shardserver.SegmentID, layout shardserver.Layout, subSymbols []int, into []byte) (reads []shardserver.BlockRead) {
	size := layout.SubSymbolSize
	for start, end := 0, 1; start < len(subSymbols); end++ {
		if end == len(subSymbols) || subSymbols[end] != subSymbols[end-1]+1 {
			reads = append(reads, shardserver.BlockRead{Segment: segment, Layout: layout, From: subSymbols[start] * size, Into: into[start*size : end*size]})
			start = end
		}
	}
	return reads
}

func newLimiter(bytesPerSecond int64) *rate.Limiter {
	if bytesPerSecond <= 0 {
		return nil
	}
	return rate.NewLimiter(rate.Limit(bytesPerSecond), int(max(1, bytesPerSecond/int64(time.Second/burstTime))))
}

// burstTime is how much unused bandwidth is carried over.
const burstTime = 50 * time.Millisecond

func pace(ctx context.Context, limiter *rate.Limiter, bytes int) error {
	for ; limiter != nil && bytes > 0; bytes -= limiter.Burst() {
		if err := pause.For(ctx, limiter.ReserveN(time.Now(), min(bytes, limiter.Burst())).Delay()); err != nil {
			return err
		}
	}
	return nil
}
