package shardset

import (
	"context"
	"errors"
	"fmt"
	"iter"

	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// Stripes yields a segment's stripes from the offset from on. An error ends them.
func (g *Group) Stripes(ctx context.Context, segment Segment, from int64) iter.Seq2[shardserver.Stripe, error] {
	return g.stripesFrom(ctx, g.All(), segment, from)
}

func (g *Group) stripesFrom(ctx context.Context, shards Mask, segment Segment, from int64) iter.Seq2[shardserver.Stripe, error] {
	return func(yield func(shardserver.Stripe, error) bool) {
		for from < segment.Length {
			stripes, err := g.headers(ctx, shards, segment.ID, from, segment.Length)
			if err != nil {
				yield(shardserver.Stripe{}, err)
				return
			}
			for _, stripe := range stripes {
				if !yield(stripe, nil) {
					return
				}
				from = stripe.Layout().End(g.SubSymbols)
			}
		}
	}
}

// maxBatchStripes bounds a batch of small stripes.
const maxBatchStripes = 1024

// Batches yields the same as Stripes, in runs that take about size bytes of a shard.
func (g *Group) Batches(ctx context.Context, segment Segment, from, size int64) iter.Seq2[[]shardserver.Stripe, error] {
	return func(yield func([]shardserver.Stripe, error) bool) {
		var batch []shardserver.Stripe
		for stripe, err := range g.Stripes(ctx, segment, from) {
			if len(batch) > 0 && (err != nil || len(batch) == maxBatchStripes || stripe.Layout().End(g.SubSymbols)-batch[0].Offset > size) {
				if !yield(batch, nil) {
					return
				}
				batch = nil
			}
			if err != nil {
				yield(nil, err)
				return
			}
			batch = append(batch, stripe)
		}
		if len(batch) > 0 {
			yield(batch, nil)
		}
	}
}

// headers asks one shard after another, since all have the same.
func (g *Group) headers(ctx context.Context, shards Mask, segment shardserver.SegmentID, from, to int64) ([]shardserver.Stripe, error) {
	var stripes []shardserver.Stripe
	reasons := make(Results, g.N)
	responsive := g.Responsive()
	for _, candidates := range []Mask{shards & responsive, shards &^ responsive} {
		for i := range candidates.Each() {
			reasons[i] = g.Each(ctx, MaskOf(i), nil, Deadline{Limit: lastResortLimit}, func(ctx context.Context, _ int, c shardserver.Client) (err error) {
				stripes, err = c.Headers(ctx, segment, from, to)
				return err
			})[i]
			if reasons[i] == nil {
				return stripes, nil
			}
			if errors.Is(reasons[i], shardserver.ErrDamaged) {
				g.noteDamage(i, segment)
			}
		}
	}
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	unsure := shards.Where(func(i int) bool { return !Definite(reasons[i]) })
	if unsure == 0 {
		return nil, fmt.Errorf("%w: no header at %d in segment %v", ErrLost, from, segment)
	}
	return nil, concluded(g.Unavailable(reasons, "no shard that answers has segment %v at %d", segment, from), unsure&^g.givenUp(reasons) == 0)
}
