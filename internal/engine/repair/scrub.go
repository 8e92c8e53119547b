package repair

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/go-logr/logr"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// ScrubOptions says how to scrub.
type ScrubOptions struct {
	// MaxBandwidth bounds the bytes that all shards together read each second. Zero is no limit.
	MaxBandwidth int64
	// Patience is how long to go on without progress. Zero is for ever.
	Patience time.Duration
	Progress func(ScrubReport)
	Log      logr.Logger
}

// A ScrubReport is what a scrub has done.
type ScrubReport struct {
	CheckedBytes  int64 `json:"checkedBytes"`
	TotalBytes    int64 `json:"totalBytes"`
	DamagedBlocks int   `json:"damagedBlocks"`
	MendedBlocks  int   `json:"mendedBlocks"`
	// Skipped are the shards that were not checked in full, because they did not answer or are behind.
	Skipped []int `json:"skipped,omitempty"`
}

type scrubber struct {
	rebuilder
	options ScrubOptions
	retry   shardset.Retry
	report  ScrubReport
	shards  shardset.Mask // still being checked
	skipped shardset.Mask
	// unmended is the first reason that damage was left.
	unmended error
}

// Scrub has every shard check every block that it holds, and rewrites those that are damaged.
// It returns an error if it leaves any damage.
func Scrub(ctx context.Context, set *shardset.Set, options ScrubOptions) (ScrubReport, error) {
	s := &scrubber{options: options, retry: shardset.Retry{Patience: options.Patience, Log: options.Log}}
	s.limiter = newLimiter(options.MaxBandwidth)
	var settled shardset.Settlement
	err := s.retry.Do(ctx, func() (err error) {
		var view shardset.View
		if s.group, view, err = set.Identify(ctx, options.Log); err == nil {
			settled, err = s.group.Snapshot(ctx, view, shardset.Quorum{Size: s.group.K, Purpose: "a scrub"})
		}
		return err
	})
	if err != nil {
		return s.report, err
	}
	s.shards = settled.Voters
	s.verify(ctx, shardserver.SegmentID{}, nil)
	for _, segment := range settled.Manifest.Segments {
		s.report.TotalBytes += segment.Length * int64(s.shards.Count())
	}
	for _, segment := range settled.Manifest.Segments {
		if err := s.scrubSegment(ctx, segment); err != nil {
			return s.report, err
		}
	}
	s.report.TotalBytes, s.report.Skipped = s.report.CheckedBytes, (s.group.All()&^s.shards | s.skipped).Indexes()
	if s.unmended != nil {
		return s.report, fmt.Errorf("damage is left: %w", s.unmended)
	}
	return s.report, nil
}

func (s *scrubber) scrubSegment(ctx context.Context, segment shardset.Segment) error {
	g, from := s.group, int64(0)
	return s.retry.Do(ctx, func() error {
		for stripes, err := range g.Batches(ctx, segment, from, batchBytes/int64(g.N)) {
			var lacking shardset.Mask
			if err == nil {
				lacking, err = s.scrubBatch(ctx, segment.ID, stripes)
			}
			if err != nil || lacking != 0 {
				if err = g.Explain(ctx, err, segment); errors.Is(err, shardset.ErrDropped) {
					return nil
				}
			}
			s.skipped |= lacking
			if errors.Is(err, shardset.ErrLost) {
				s.unmended = cmp.Or(s.unmended, err)
			} else if err != nil {
				return err
			}
			if len(stripes) > 0 {
				from = stripes[len(stripes)-1].Layout().End(g.SubSymbols)
			}
			s.retry.Progress()
		}
		return nil
	})
}

// verify leaves a shard that fails to answer out of the rest of the scrub.
func (s *scrubber) verify(ctx context.Context, segment shardserver.SegmentID, stripes []shardserver.Stripe) ([]shardset.Verdict, shardset.Results) {
	verdicts, results := s.group.Verify(ctx, s.shards, segment, stripes)
	s.shards &= results.OK()
	return verdicts, results
}

// scrubBatch also returns the shards that do not hold all of the stripes.
func (s *scrubber) scrubBatch(ctx context.Context, segment shardserver.SegmentID, stripes []shardserver.Stripe) (lacking shardset.Mask, err error) {
	g := s.group
	size := stripes[len(stripes)-1].Layout().End(g.SubSymbols) - stripes[0].Offset
	if err := pace(ctx, s.limiter, int(size)*s.shards.Count()); err != nil {
		return 0, err
	}
	verdicts, results := s.verify(ctx, segment, stripes)
	if err := g.Require(s.shards, shardset.Quorum{Size: g.K, Purpose: "a scrub"}, results); err != nil {
		s.skipped, s.shards = s.skipped|g.All()&^s.shards, g.Look(ctx, g.All(), shardset.Brief).Voters()
		return 0, err
	}
	var damaged []*stripeWork
	for i, verdict := range verdicts {
		lacking |= s.shards &^ verdict.Intact &^ verdict.Damaged
		if verdict.Damaged != 0 {
			damaged = append(damaged, &stripeWork{Stripe: stripes[i], blocks: make([][]byte, g.N), wanted: verdict.Damaged, lacking: s.shards &^ verdict.Intact})
		} else if g.Hopeless(s.shards &^ verdict.Intact) {
			err = fmt.Errorf("%w: segment %v at %d", shardset.ErrLost, segment, stripes[i].Offset)
		}
	}
	// Where only the header has rotted, the shard's own block will do.
	if err := s.copyFrom(ctx, g, segment, damaged); err != nil {
		return lacking, err
	}
	if failure := s.rebuild(ctx, segment, damaged); failure != nil && !errors.Is(failure, shardset.ErrLost) {
		return lacking, failure
	} else if failure != nil {
		err = failure
	}
	s.mend(ctx, segment, damaged)
	s.report.CheckedBytes += size * int64(s.shards.Count())
	if s.options.Progress != nil {
		s.options.Progress(s.report)
	}
	return lacking, err
}

func (s *scrubber) mend(ctx context.Context, segment shardserver.SegmentID, damaged []*stripeWork) {
	for _, stripe := range damaged {
		s.report.DamagedBlocks += stripe.wanted.Count()
		if !stripe.rebuilt() {
			continue
		}
		results := s.group.Each(ctx, stripe.wanted, nil, shardset.Deadline{Limit: shardset.SlowLimit},
			func(ctx context.Context, i int, c shardserver.Client) error {
				err := c.Rewrite(ctx, segment, shardserver.Record{Stripe: stripe.Stripe, Block: stripe.blocks[i]})
				if errors.Is(err, shardserver.ErrMissing) {
					return nil // deleted meanwhile, and the damage with it
				}
				return err
			})
		s.report.MendedBlocks += results.OK().Count()
		s.options.Log.Info("Found damaged blocks", "segment", segment.String(), "offset", stripe.Offset,
			"shards", stripe.wanted.Indexes(), "mended", results.OK().Indexes())
		s.unmended = cmp.Or(s.unmended, s.group.RequireAll(stripe.wanted, results, "a block could not be rewritten"))
	}
}
