package volume

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/catalog"
	"github.com/ecvolume/ecvolume/internal/engine/ledger"
	"github.com/ecvolume/ecvolume/internal/engine/lineage"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

// A Loss is what accepting a loss cost.
type Loss struct {
	// Ranges fail to read until they are written again.
	Ranges []Range `json:"ranges"`
	// Snapshots has the ranges that each snapshot has lost for good, if it has any.
	Snapshots map[string][]Range `json:"snapshots,omitempty"`
	// Uncertain means that too little was left to tell what was written last, so any range may hold older data.
	Uncertain bool `json:"uncertain"`
}

// Recover gives up, for good, on whatever the listed shards say that they cannot supply. It admits blank shards,
// fences any writer, moves what is readable out of broken segments and marks the rest as lost.
// Afterwards the volume opens as usual, and a repair restores its redundancy.
// After an error the Loss has no ranges, but may be Uncertain, which a later recovery can no longer tell.
func Recover(ctx context.Context, set *shardset.Set, options Options) (loss Loss, err error) {
	options.ReadOnly, options.AcceptLoss = false, true
	defer func() {
		if err != nil && loss.Uncertain {
			err = fmt.Errorf("%w; %s", err, uncertainWarning)
		}
	}()
	if loss.Uncertain, err = admitReplacements(ctx, set, options); err != nil {
		return loss, err
	}
	v, err := open(ctx, set, options)
	if err != nil {
		return loss, err
	}
	defer v.finish(ErrClosed)
	defer context.AfterFunc(ctx, func() { v.end(context.Cause(ctx)) })()

	w := v.writer
	loss.Uncertain = loss.Uncertain || w.buffer.uncertain
	w.log.collector.collect()
	if err := w.maintainer.renewCheckpoint(); err != nil {
		return loss, err
	}
	if err := w.maintainer.evacuateBroken(); err != nil {
		return loss, err
	}
	w.tidyUp()
	loss.noteRanges(w.log.catalog)
	return loss, nil
}

// noteRanges needs a catalog whose tree stands still.
func (l *Loss) noteRanges(c *catalog.Catalog) {
	l.Ranges, _ = c.Lost(lineage.Present)
	for _, snapshot := range c.Tree().Snapshots() {
		if ranges, _ := c.Lost(snapshot.ID); len(ranges) > 0 {
			if l.Snapshots == nil {
				l.Snapshots = map[string][]Range{}
			}
			l.Snapshots[snapshot.Name] = ranges
		}
	}
}

const uncertainWarning = "too little is left to tell what was written last, so any range may hold older data; another recovery will not say so again"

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
		// The admission may count even if this process never hears of it.
		if !uncertain && view.Voters().Count() < g.K {
			uncertain = true
			options.Log.Info("Admitting blank shards", "warning", uncertainWarning)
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

// renewCheckpoint replaces the whole checkpoint, which may be broken too, and leaves nothing to replay.
// It goes a segment at a time, so that each makes room for the next.
func (m *maintainer) renewCheckpoint() error {
	old, _, _ := byRole(m.log.catalog.Listing())
	for _, s := range old {
		if err := m.carryOut(ledger.Step{Action: ledger.CleanCheckpoint, Victims: []uint64{s.ID.Number}}); err != nil {
			return err
		}
	}
	err := m.carryOut(ledger.Step{Action: ledger.BeginCheckpoint})
	for err == nil && !m.checkpointer.unsaved.Done() {
		err = m.carryOut(ledger.Step{Action: ledger.ExtendCheckpoint, Chunks: ledger.SliceChunks})
	}
	for err == nil && slices.ContainsFunc(m.log.catalog.Accounts(nil, time.Now()), ledger.Segment.Dead) {
		err = m.carryOut(ledger.Step{Action: ledger.Drop})
	}
	return err
}

// evacuateBroken empties the segments that a repair could not rebuild, one at a time for the same reason.
func (m *maintainer) evacuateBroken() error {
	var broken []uint64
	_, data, _ := byRole(m.log.catalog.Listing())
	for _, s := range data {
		if !decodable(m.log.life, s) {
			broken = append(broken, s.ID.Number)
		}
	}
	live := m.log.catalog.LiveIn(broken)
	for _, number := range broken {
		if err := m.log.persist(m.log.ctx, func() error { return m.cleaner.evacuate(live[number]) }); err != nil {
			return err
		}
		if err := m.log.dropDead(nil); err != nil {
			return err
		}
	}
	return m.log.Err()
}

// decodable reports whether k shards show an intact block of each of a segment's stripes. A shard that is silent now
// only causes a needless move.
func decodable(l *life, s shardset.Segment) bool {
	for stripes, err := range l.group.Batches(l.ctx, s, 0, shardset.VerifyBatchSize) {
		if err != nil {
			return false
		}
		verdicts, _ := l.group.Verify(l.ctx, l.group.Prompt(), s.ID, stripes)
		if slices.ContainsFunc(verdicts, func(verdict shardset.Verdict) bool { return verdict.Intact.Count() < l.group.K }) {
			return false
		}
	}
	return true
}
