package repair

import (
	"cmp"
	"context"
	"time"

	"golang.org/x/time/rate"

	"github.com/ecvolume/ecvolume/internal/shardset"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// A delivery is what the helpers sent of one stripe, by index.
type delivery struct {
	sent [][]byte
	errs shardset.Results
}

// fetch asks each helper for the same sub-symbols of every stripe, in one request.
func (b *rebuilder) fetch(ctx context.Context, from *shardset.Group, segment shardserver.SegmentID, stripes []*stripeWork, wants [][]int) ([]delivery, error) {
	deliveries, reads, total := make([]delivery, len(stripes)), make([][]shardserver.BlockRead, from.N), 0
	for j, s := range stripes {
		deliveries[j] = delivery{make([][]byte, from.N), make(shardset.Results, from.N)}
		for i, subSymbols := range wants {
			deliveries[j].sent[i] = make([]byte, len(subSymbols)*s.SubSymbolSize)
			reads[i] = appendReads(reads[i], segment, s.Layout(), subSymbols, deliveries[j].sent[i])
			total += len(deliveries[j].sent[i])
		}
	}
	if err := pace(ctx, b.limiter, total); err != nil {
		return nil, err
	}
	helpers := from.All().Where(func(i int) bool { return len(reads[i]) > 0 })
	deadline := shardset.Deadline{Limit: shardset.SlowLimit, Enough: max(1, helpers.Count()-(from.N-from.K))}
	results := from.Each(ctx, helpers, nil, deadline, func(ctx context.Context, i int, c shardserver.Client) error {
		return c.Read(ctx, reads[i])
	})
	for i := range helpers.Each() {
		perStripe := len(reads[i]) / len(stripes)
		for x, read := range reads[i] {
			if err := cmp.Or(results[i], read.Err); err != nil {
				deliveries[x/perStripe].errs[i] = err
			} else {
				b.readBytes.Add(int64(len(read.Into)))
			}
		}
	}
	return deliveries, context.Cause(ctx)
}

// appendReads adds one read for each run of consecutive sub-symbols.
func appendReads(reads []shardserver.BlockRead, segment shardserver.SegmentID, layout shardserver.Layout, subSymbols []int, into []byte) []shardserver.BlockRead {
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
		if err := shardset.Sleep(ctx, limiter.ReserveN(time.Now(), min(bytes, limiter.Burst())).Delay()); err != nil {
			return err
		}
	}
	return nil
}
