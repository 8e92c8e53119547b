package shardset

import (
	"context"
	"errors"
	"fmt"

	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// Headers returns some of the stripes that follow one another from the offset from, and start before to.
// Every shard has the same headers, so one is enough.
func (g *Group) Headers(ctx context.Context, segment shardserver.SegmentID, from, to int64) ([]shardserver.Stripe, error) {
	return g.HeadersFrom(ctx, g.All(), segment, from, to)
}

// HeadersFrom is Headers from only some shards.
func (g *Group) HeadersFrom(ctx context.Context, shards Mask, segment shardserver.SegmentID, from, to int64) ([]shardserver.Stripe, error) {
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
	if shards.Where(func(i int) bool { return !Definite(reasons[i]) }) == 0 {
		return nil, fmt.Errorf("%w: no header at %d in segment %v", ErrLost, from, segment)
	}
	return nil, g.Unavailable(reasons, "no shard that answers has segment %v at %d", segment, from)
}

// Definite reports whether a shard's error means that asking it again would not help.
func Definite(err error) bool {
	return errors.Is(err, shardserver.ErrMissing) || errors.Is(err, shardserver.ErrDamaged)
}
