package volume

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

// A Loss is what accepting a loss cost.
type Loss struct {
	// Ranges fail to read until they are written again.
	Ranges []Range `json:"ranges"`
	// Uncertain means that too little was left to tell what was written last, so any range may hold older data.
	Uncertain bool `json:"uncertain"`
}

// Recover gives up, for good, on whatever the shards that answer cannot supply. It admits blank shards,
// fences any writer, moves what is readable out of broken segments and marks the rest as lost.
// Afterwards the volume opens as usual, and a repair restores its redundancy.
func Recover(ctx context.Context, set *shardset.Set, options Options) (Loss, error) {
	options.ReadOnly, options.AcceptLoss = false, true
	uncertain, err := admitReplacements(ctx, set, options)
	if err != nil {
		return Loss{}, err
	}
	v, err := open(ctx, set, options)
	if err != nil {
		return Loss{}, err
	}
	defer v.end(ErrClosed)
	defer context.AfterFunc(ctx, func() { v.end(context.Cause(ctx)) })()

	// The old checkpoint may be broken too, and only a new one lets the segments after it go.
	if err := v.checkpoint(whole); err != nil {
		return Loss{}, err
	}
	if err := v.evacuateBroken(); err != nil {
		return Loss{}, err
	}
	v.tidyUp()
	return Loss{Ranges: v.lostRanges(), Uncertain: uncertain || v.uncertain}, nil
}

// admitReplacements changes nothing unless a write set would come of it.
func admitReplacements(ctx context.Context, set *shardset.Set, options Options) (uncertain bool, err error) {
	retry := shardset.Retry{Patience: options.Patience, Log: options.Log}
	err = retry.Do(ctx, func() error {
		g, view, err := set.Identify(ctx, options.Log)
		if err != nil {
			return err
		}
		manifest, err := view.Manifest(view.Voters())
		if err != nil {
			return err
		}
		targets := view.Where(func(s shardset.Shard) bool { return !s.Admitted && !s.Damaged && !view.Retired(s) })
		writing := shardset.Quorum{Size: cmp.Or(options.MinWriteShards, manifest.MinWriteShards), Purpose: "recovery, which takes blank shards too,"}
		if err := g.Require(view.Writable()|targets, writing, view.Reasons()); err != nil || targets == 0 {
			return err
		}
		if err := g.Join(ctx, view, targets); err != nil {
			return err
		}
		settled, err := g.Admit(ctx, view, targets, shardset.Quorum{Size: 1, Purpose: "recovery", AcceptLoss: true})
		uncertain = uncertain || settled.Uncertain
		return err
	})
	return uncertain, err
}

func (v *Volume) evacuateBroken() error {
	broken := map[int][]run{}
	for _, s := range v.catalog.segments {
		if s.live > 0 {
			if ok, err := v.decodable(s); err != nil {
				return err
			} else if !ok {
				broken[s.slot] = nil
			}
		}
	}
	for r := range v.catalog.pages.runs(0, maxPages) {
		if runs, ok := broken[r.at.slot()]; ok {
			broken[r.at.slot()] = append(runs, r)
		}
	}
	if err := v.finishMove(); err != nil {
		return err
	}
	// One at a time, so that each makes room for the next.
	for _, slot := range slices.Sorted(maps.Keys(broken)) {
		if err := v.move(broken[slot]); err != nil {
			return err
		}
		if err := v.finishMove(); err != nil {
			return err
		}
	}
	return nil
}

// decodable reports whether k shards have an intact block of each of a segment's stripes.
func (v *Volume) decodable(s *segment) (bool, error) {
	for stripes, err := range v.group.Batches(v.life, s.Segment, 0, shardset.VerifyBatchSize) {
		if err != nil {
			return false, v.Err()
		}
		verdicts, _ := v.group.Verify(v.life, v.group.Prompt(), s.ID, stripes)
		if slices.ContainsFunc(verdicts, func(verdict shardset.Verdict) bool { return verdict.Intact.Count() < v.group.K }) {
			return false, v.Err()
		}
	}
	return true, nil
}

func (v *Volume) lostRanges() []Range {
	var ranges []Range
	for r := range v.catalog.pages.runs(0, maxPages) {
		if r.at == lost {
			ranges = append(ranges, Range{r.page * pageSize, r.count * pageSize})
		}
	}
	return mergeRanges(ranges)
}
