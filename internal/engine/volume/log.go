package volume

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// This file appends to the log. Everything in it runs in Volume.inTurn.

// A stalled round is tried again with twice the time, so even very slow shards get there.
const (
	firstWriteLimit = 10 * time.Second
	maxWriteLimit   = 5 * time.Minute
)

type logState struct {
	authority shardserver.Authority
	sequence  uint64
	members   shardset.Mask
	// suspects failed a request, and are left out of the next write set if it can do without them.
	suspects shardset.Mask
	// broken means that the write set failed. Its tail may have a stripe that was never acknowledged, and takes no more.
	broken bool
	// tail is nil once it takes no more stripes.
	tail       *segment
	nextNumber uint64
	limit      time.Duration
}

// inTurn runs do with the log to itself. The log cannot go on from an error, so that ends the volume.
func (v *Volume) inTurn(do func() error) error {
	select {
	case v.turn <- struct{}{}:
	case <-v.Done():
		return v.Err()
	}
	defer func() { <-v.turn }()
	if v.Err() == nil {
		err := do()
		if err == nil {
			return nil
		}
		v.end(err)
	}
	return v.Err()
}

// persist repeats an attempt until it succeeds, and shows in Stats what it waits for.
func (v *Volume) persist(attempt func() error) error {
	wait := v.options.Waits.begin(WaitShards, errors.New("the shards are slow to answer"))
	defer wait.end()
	return v.newRetry().Do(v.life, func() error {
		err := attempt()
		if err != nil {
			wait.explain(WaitShards, err)
		}
		return err
	})
}

// append stores one stripe on the whole write set, and then applies its changes to the map.
// With no descriptor it only has the write set confirm that this is still the writer.
func (v *Volume) append(d *draft) error {
	if err := d.encode(); err != nil {
		return err
	}
	defer d.release()
	stripe := d.stripe
	err := v.persist(func() error {
		if err := v.prepareTail(d.kind); err != nil {
			return err
		}
		tail := v.log.tail
		if len(stripe.Descriptor) == 0 {
			return v.toWriteSet(func(ctx context.Context, _ int, c shardserver.Client) error {
				return c.Append(ctx, v.log.authority, tail.ID)
			})
		}
		stripe.Offset = tail.Length
		start := time.Now()
		err := v.toWriteSet(func(ctx context.Context, i int, c shardserver.Client) error {
			return c.Append(ctx, v.log.authority, tail.ID, shardserver.Record{Stripe: stripe, Block: d.blocks[i]})
		})
		if err == nil {
			v.log.limit = min(3*time.Since(start), maxWriteLimit)
			return nil
		}
		v.mu.Lock()
		defer v.mu.Unlock()
		v.catalog.addOverhang(tail, stripe.Layout().End(v.group.SubSymbols)-stripe.Offset)
		return err
	})
	if err != nil || len(stripe.Descriptor) == 0 {
		return err
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	v.logged += int64(len(d.payload))
	return v.catalog.apply(v.log.tail, stripe.Layout(), stripe.Layout().End(v.group.SubSymbols), d.changes)
}

// prepareTail commits a new tail if this one cannot take another stripe of the kind.
func (v *Volume) prepareTail(kind shardset.SegmentKind) error {
	v.mu.Lock()
	v.log.broken, v.wantsRegroup = v.log.broken || v.wantsRegroup, false
	v.mu.Unlock()
	tail := v.log.tail
	if !v.log.broken && tail != nil && tail.Kind == kind && tail.Length < v.sizing.segment && tail.records < maxSegmentRecords {
		return nil
	}
	v.log.tail = nil
	return v.tryCommit(kind, nil)
}

// commit writes a manifest of the catalog, with a change to the settings if there is one.
func (v *Volume) commit(change func(*shardset.Manifest)) error {
	return v.persist(func() error { return v.tryCommit(shardset.DataSegment, change) })
}

// tryCommit starts a new tail, of the given kind, if there is none or the write set has to change.
func (v *Volume) tryCommit(kind shardset.SegmentKind, change func(*shardset.Manifest)) error {
	log := &v.log
	if log.broken {
		if err := v.regroup(); err != nil {
			return err
		}
	}
	v.mu.Lock()
	if log.tail == nil {
		v.catalog.drop(func(s *segment) bool { return s.Length == 0 })
		id := shardserver.SegmentID{Epoch: log.authority.Ballot.Epoch, Number: log.nextNumber}
		log.tail, log.nextNumber = v.catalog.add(shardset.Segment{ID: id, Kind: kind}), log.nextNumber+1
	}
	manifest := v.manifest()
	v.mu.Unlock()
	if change != nil {
		change(&manifest)
	}
	return v.send(manifest)
}

// closeLog tells later writers that there is no tail. It makes one attempt.
func (v *Volume) closeLog() error {
	v.mu.Lock()
	manifest := v.manifest().Closed()
	v.mu.Unlock()
	return v.send(manifest)
}

// manifest needs mu held.
func (v *Volume) manifest() shardset.Manifest {
	manifest := v.settings
	manifest.MinWriteShards = v.minWriteShards
	manifest.Segments, manifest.ReplayFrom = v.catalog.listing(), v.catalog.replayFrom
	manifest.Watermark = shardserver.SegmentID{Epoch: v.log.authority.Ballot.Epoch, Number: v.log.nextNumber}
	manifest.WriteSet = make(shardserver.Roster, v.group.N)
	for i := range v.log.members.Each() {
		manifest.WriteSet[i] = v.log.authority.Roster[i]
	}
	return manifest
}

func (v *Volume) send(manifest shardset.Manifest) error {
	v.log.sequence++
	encoded := manifest.Encode()
	if len(encoded) > shardserver.MaxManifestSize {
		return errors.New("the volume has too many segments for its manifest")
	}
	err := v.toWriteSet(func(ctx context.Context, _ int, c shardserver.Client) error {
		return c.Commit(ctx, v.log.authority, v.log.sequence, encoded)
	})
	if err != nil {
		return err
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	if manifest.Capacity != v.settings.Capacity {
		v.sizing = newSizing(v.group, v.options.Scale, manifest.Capacity, manifest.SparePercent)
	}
	if !slices.Equal(manifest.WriteSet, v.settings.WriteSet) && manifest.WriteSet != nil {
		v.options.Log.V(1).Info("The write set changed", "shards", v.log.members.Indexes())
		v.uncollected = v.group.All()
	}
	if v.catalog.dropped > v.deletable {
		v.deletable, v.uncollected = v.catalog.dropped, v.group.All()
	}
	v.settings, v.writeSet, v.degraded = manifest, v.log.members, v.log.members != v.group.All()
	v.changed.broadcast()
	return nil
}

// toWriteSet succeeds only if every member does.
func (v *Volume) toWriteSet(call shardset.Call) error {
	log := &v.log
	deadline := shardset.Deadline{Limit: max(log.limit, firstWriteLimit), Enough: min(v.minWriteShards, log.members.Count()-1)}
	results := v.group.Each(v.life, log.members, log.authority.Roster, deadline, call)
	failed := log.members &^ results.OK()
	switch {
	case results.Has(ErrFenced):
		return ErrFenced
	case failed == 0:
		return nil
	case results.OK().Count() < deadline.Enough && failed&^v.group.Prompt() != 0:
		log.limit = min(2*deadline.Limit, maxWriteLimit)
	}
	log.broken = true
	log.suspects = failed.Where(func(i int) bool { return !errors.Is(results[i], shardserver.ErrStale) })
	return v.group.RequireAll(log.members, results, "a write failed")
}

// regroup finds a new write set, and catches up with any repair that began a round or replaced a shard.
func (v *Volume) regroup() error {
	log := &v.log
	view := v.group.Gather(v.life, (v.group.Prompt()|log.members)&^log.suspects, v.minWriteShards, shardset.Brief)
	if view.Promised.Epoch > log.authority.Ballot.Epoch {
		return ErrFenced
	}
	if view.Promised.Compare(log.authority.Ballot) > 0 {
		log.authority.Ballot = shardset.NextRound(view.Promised)
	}
	log.authority.Roster = log.authority.Roster.Merge(view.Roster)
	view.Roster = log.authority.Roster
	return v.chooseWriteSet(view, view.Writable())
}

// chooseWriteSet leaves out full disks if it can. They can still commit, which is what frees their space.
func (v *Volume) chooseWriteSet(view shardset.View, candidates shardset.Mask) error {
	if err := v.group.Require(candidates, v.writeQuorum(), view.Reasons()); err != nil {
		return err
	}
	if roomy := candidates & view.Where(func(s shardset.Shard) bool { return !s.Full }); roomy.Count() >= v.minWriteShards {
		candidates = roomy
	}
	v.log.members, v.log.suspects, v.log.broken, v.log.tail = candidates, 0, false, nil
	v.mu.Lock()
	defer v.mu.Unlock()
	v.noteDisks(view)
	return nil
}

func (v *Volume) writeQuorum() shardset.Quorum {
	return shardset.Quorum{Size: v.minWriteShards, Purpose: "writing", AcceptLoss: v.options.AcceptLoss}
}
