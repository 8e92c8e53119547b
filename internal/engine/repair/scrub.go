package repair

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/go-logr/logr"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// ErrBehind means that a scrub left no damage, but found shards that lack blocks. A repair gives them those.
var ErrBehind = errors.New("blocks are missing")

var (
	errNoPosition = errors.New("it has no position: that scrub has finished, or never began")
	errPaused     = errors.New("the leg's time is up")
)

// ScrubOptions says how to scrub.
type ScrubOptions struct {
	// Resume, if set, is the last report of an earlier leg of the same scrub.
	Resume *ScrubReport
	// StopAfter pauses the scrub after that long, but not before it has moved on. Zero is no limit.
	StopAfter time.Duration
	// MaxBandwidth bounds the bytes that all shards together read each second. Zero is no limit.
	MaxBandwidth int64
	// Patience is how long to go on without progress. Zero is for ever.
	Patience time.Duration
	// Progress is called after each step, with a report that can be resumed from.
	Progress func(ScrubReport)
	Log      logr.Logger
}

// A ScrubReport is what a scrub has done, over all of its legs.
type ScrubReport struct {
	CheckedBytes  int64 `json:"checkedBytes"`
	TotalBytes    int64 `json:"totalBytes"`
	DamagedBlocks int   `json:"damagedBlocks"`
	MendedBlocks  int   `json:"mendedBlocks"`
	// Skipped are the shards that were not checked in full: they did not answer, lacked blocks, or were replaced.
	Skipped []int `json:"skipped,omitempty"`
	// Behind are those of them that lack blocks, and need a repair.
	Behind     []int      `json:"behind,omitempty"`
	DamageLeft DamageLeft `json:"damageLeft,omitempty"`
	// Finished means that the scrub reached its end, and Paused that it stopped for StopAfter. Neither rules out an error.
	Finished bool `json:"finished,omitempty"`
	Paused   bool `json:"paused,omitempty"`
	// Position is set from the scrub's beginning until it has finished.
	Position *ScrubPosition `json:"position,omitempty"`
}

// DamageLeft is the worst reason that a scrub left damage, or empty.
type DamageLeft string

// The reasons to leave damage.
const (
	DamageNotRewritten DamageLeft = "NotRewritten"
	DamageLost         DamageLeft = "Lost"
)

// A scrubber runs one leg.
type scrubber struct {
	rebuilder
	options ScrubOptions
	retry   shardset.Retry
	volume  shardserver.VolumeID
	roster  shardserver.Roster
	shards  shardset.Mask // still being checked
	// pauseAt is zero without a StopAfter. moved is set once this leg has done a step.
	pauseAt time.Time
	moved   bool

	// report is as of the last whole step. The fields below run ahead of it, and after an interruption they may
	// blame a shard for a request that was only cancelled.
	report          ScrubReport
	left            span
	leftBytes       int64 // on one shard
	checkedBytes    int64
	damaged, mended int
	skipped, behind shardset.Mask
	// lost and notRewritten are the first failure of each kind.
	lost, notRewritten error
}

// Scrub has every shard check every block that it holds, and rewrites those that are damaged. It returns an error if
// it leaves any damage, and otherwise ErrBehind if a shard lacks blocks. However it ends, a report with a Position
// can be resumed from.
func Scrub(ctx context.Context, set *shardset.Set, options ScrubOptions) (ScrubReport, error) {
	s := &scrubber{options: options, retry: shardset.Retry{Patience: options.Patience, Log: options.Log}}
	s.limiter = newLimiter(options.MaxBandwidth)
	if options.Resume != nil {
		s.report = *options.Resume
		s.report.Paused = false
	}
	manifest, err := s.begin(ctx, set)
	if err != nil {
		return s.report, err
	}
	if err = s.scrubLog(ctx, manifest); err != nil && !errors.Is(err, errPaused) {
		return s.report, err
	}
	paused := err != nil
	if !paused {
		s.skipped |= s.group.All() &^ s.shards
	}
	s.behind = s.stillBehind(ctx, manifest)
	if err := s.publish(ctx); err != nil {
		return s.report, err
	}
	if s.report.Paused = paused; !paused {
		s.report.Finished, s.report.Position, s.report.TotalBytes = true, nil, s.report.CheckedBytes
	}
	if cause := cmp.Or(s.lost, s.notRewritten); cause != nil {
		return s.report, fmt.Errorf("damage is left: %w", cause)
	}
	if s.behind != 0 {
		list := strings.ReplaceAll(strings.Trim(fmt.Sprint(s.report.Behind), "[]"), " ", ",")
		return s.report, fmt.Errorf("%w from shard %s: run 'ecvolume repair --index %[2]s'", ErrBehind, list)
	}
	return s.report, nil
}

// begin finds the log as it is now, and how much of it is this scrub's to check.
func (s *scrubber) begin(ctx context.Context, set *shardset.Set) (shardset.Manifest, error) {
	var (
		view    shardset.View
		settled shardset.Settlement
	)
	err := s.retry.Do(ctx, func() (err error) {
		if s.group, view, err = set.Identify(ctx, s.options.Log); err == nil {
			settled, err = s.group.Observe(ctx, view, shardset.Quorum{Size: s.group.K, Purpose: "a scrub"})
		}
		return err
	})
	if err != nil {
		return settled.Manifest, err
	}
	_, voter := view.Version(view.Voters())
	s.volume, s.roster, s.shards, s.left = view.Shards[voter].Volume, view.Roster, settled.Voters, wholeLog(settled.Manifest)
	if s.options.Resume != nil {
		if err := s.resume(*s.options.Resume); err != nil {
			return settled.Manifest, fmt.Errorf("the scrub cannot be resumed: %w", err)
		}
	}
	s.verify(ctx, shardserver.SegmentID{}, nil)
	if s.options.StopAfter > 0 {
		s.pauseAt = time.Now().Add(s.options.StopAfter)
	}
	return settled.Manifest, nil
}

func (s *scrubber) resume(earlier ScrubReport) (err error) {
	if err := earlier.CheckResumable(s.volume, s.group.N); err != nil {
		return err
	}
	s.checkedBytes, s.damaged, s.mended = earlier.CheckedBytes, earlier.DamagedBlocks, earlier.MendedBlocks
	s.behind = shardset.MaskOf(earlier.Behind...)
	s.skipped = shardset.MaskOf(earlier.Skipped...) | s.replacedSince(earlier.Position.Incarnations)
	if earlier.DamageLeft == DamageLost {
		s.lost = fmt.Errorf("%w, as an earlier leg found", shardset.ErrLost)
	} else if earlier.DamageLeft != "" {
		s.notRewritten = errors.New("a block could not be rewritten in an earlier leg")
	}
	s.left, err = earlier.Position.span()
	return err
}

// replacedSince returns the shards for which what was checked so far was on another disk.
func (s *scrubber) replacedSince(earlier []string) shardset.Mask {
	now := incarnationsOf(s.roster)
	return s.group.All().Where(func(i int) bool { return now[i] != earlier[i] })
}

func (s *scrubber) scrubLog(ctx context.Context, manifest shardset.Manifest) error {
	segments := s.left.in(manifest)
	for _, segment := range segments {
		s.leftBytes += segment.Length - s.left.start(segment)
	}
	if err := s.publish(ctx); err != nil {
		return err
	}
	for _, segment := range segments {
		if err := s.scrubSegment(ctx, segment); err != nil {
			return err
		}
		// It may have been dropped, or have lost its headers, part of the way through.
		if s.left.start(segment) < segment.Length {
			if err := s.advance(ctx, segment, segment.Length); err != nil {
				return err
			}
		}
	}
	return nil
}

func (s *scrubber) scrubSegment(ctx context.Context, segment shardset.Segment) error {
	g := s.group
	return s.retry.Do(ctx, func() error {
		for stripes, err := range g.Batches(ctx, segment, s.left.start(segment), batchBytes/int64(g.N)) {
			if s.moved && !s.pauseAt.IsZero() && !time.Now().Before(s.pauseAt) {
				return errPaused
			}
			var lacking shardset.Mask
			if err == nil {
				lacking, err = s.scrubBatch(ctx, segment.ID, stripes)
			}
			// Explaining lists every segment of every shard, so a shard that is behind may cost that only once.
			if err != nil || lacking&^s.behind != 0 {
				if err = g.Explain(ctx, err, segment); errors.Is(err, shardset.ErrDropped) {
					return nil
				}
			}
			if errors.Is(err, shardset.ErrLost) {
				s.lost = cmp.Or(s.lost, err)
			} else if err != nil {
				return err
			}
			s.skipped, s.behind = s.skipped|lacking|g.All()&^s.shards, s.behind|lacking
			if len(stripes) > 0 {
				if err := s.advance(ctx, segment, stripes[len(stripes)-1].Layout().End(g.SubSymbols)); err != nil {
					return err
				}
			}
			s.retry.Progress()
		}
		return nil
	})
}

// advance ends a step, with the segment done up to an offset.
func (s *scrubber) advance(ctx context.Context, segment shardset.Segment, offset int64) error {
	s.leftBytes -= offset - s.left.start(segment)
	s.left.segment, s.left.offset, s.moved = segment.ID, offset, true
	return s.publish(ctx)
}

// publish brings the report up to date, unless the step was interrupted: the next leg then does it again.
func (s *scrubber) publish(ctx context.Context) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	s.report = ScrubReport{
		CheckedBytes: s.checkedBytes, TotalBytes: s.checkedBytes + s.leftBytes*int64(s.shards.Count()),
		DamagedBlocks: s.damaged, MendedBlocks: s.mended,
		Skipped: s.skipped.Indexes(), Behind: s.behind.Indexes(), Position: s.left.position(s.volume, s.roster),
	}
	if s.lost != nil {
		s.report.DamageLeft = DamageLost
	} else if s.notRewritten != nil {
		s.report.DamageLeft = DamageNotRewritten
	}
	if s.options.Progress != nil {
		s.options.Progress(s.report)
	}
	return nil
}

// stillBehind returns the skipped shards that lack some of the manifest's blocks now, since a repair may have come by
// meanwhile. One that does not answer stays as it was last seen.
func (s *scrubber) stillBehind(ctx context.Context, manifest shardset.Manifest) shardset.Mask {
	if s.skipped == 0 {
		return 0
	}
	view := s.group.Look(ctx, s.group.All(), shardset.Inventory)
	latest, err := view.Manifest(view.Voters())
	if err != nil {
		return s.behind
	}
	// The latest manifest says what the cleaner has dropped, but only ours says how long the tail is.
	manifest.Segments = slices.DeleteFunc(slices.Clone(manifest.Segments), func(segment shardset.Segment) bool {
		_, listed := slices.BinarySearchFunc(latest.Segments, segment, func(a, b shardset.Segment) int { return a.ID.Compare(b.ID) })
		return !listed
	})
	lacking := view.Where(func(shard shardset.Shard) bool { return manifest.Missing(shard.State) > 0 })
	// A crash in mid-write leaves members without a last stripe that others can read. That is for the next writer to settle.
	lacking = lacking.Where(func(i int) bool { return view.Lag(i, view) != shardset.Lag{} })
	return s.skipped&lacking | s.behind&^view.Answered()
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
		view, checked := g.Look(ctx, g.All(), shardset.Brief), incarnationsOf(s.roster)
		s.shards, s.roster = view.Voters(), s.roster.Merge(view.Roster)
		s.skipped |= s.replacedSince(checked)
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
	s.checkedBytes += size * int64((s.shards &^ lacking).Count())
	return lacking, err
}

func (s *scrubber) mend(ctx context.Context, segment shardserver.SegmentID, damaged []*stripeWork) {
	for _, stripe := range damaged {
		s.damaged += stripe.wanted.Count()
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
		s.mended += results.OK().Count()
		s.options.Log.Info("Found damaged blocks", "segment", segment.String(), "offset", stripe.Offset,
			"shards", stripe.wanted.Indexes(), "mended", results.OK().Indexes())
		s.notRewritten = cmp.Or(s.notRewritten, s.group.RequireAll(stripe.wanted, results, "a block could not be rewritten"))
	}
}
