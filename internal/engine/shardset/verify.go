package shardset

import (
	"context"
	"errors"

	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// VerifyBatchSize is the size of Batches that suits Verify.
const VerifyBatchSize = 4 << 20

// A Verdict says which shards have an intact record of a stripe, and which a damaged one.
type Verdict struct{ Intact, Damaged Mask }

// Verify has some shards check their records of the stripes on their own disks.
func (g *Group) Verify(ctx context.Context, shards Mask, segment shardserver.SegmentID, stripes []shardserver.Stripe) ([]Verdict, Results) {
	answers := make([][]error, g.N)
	results := g.Each(ctx, shards, nil, Deadline{Limit: SlowLimit}, func(ctx context.Context, i int, c shardserver.Client) (err error) {
		answers[i], err = c.Verify(ctx, segment, stripes)
		return err
	})
	verdicts := make([]Verdict, len(stripes))
	for i := range results.OK().Each() {
		for j, err := range answers[i] {
			switch {
			case err == nil:
				verdicts[j].Intact |= MaskOf(i)
			case errors.Is(err, shardserver.ErrDamaged):
				verdicts[j].Damaged |= MaskOf(i)
			case !Definite(err):
				results[i] = err
			}
		}
	}
	return verdicts, results
}
