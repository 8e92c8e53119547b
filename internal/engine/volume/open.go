package volume

import (
	"cmp"
	"context"
	"errors"
	"math"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// Open opens the volume on a set of shards, and waits for enough of them. Unless it is read-only, it fences
// the writer before it. ctx bounds only the opening. The caller closes the set after the volume.
func Open(ctx context.Context, set *shardset.Set, options Options) (*Volume, error) {
	if options.AcceptLoss && !options.ReadOnly {
		return nil, errors.New("a writer accepts a loss through Recover")
	}
	v, err := open(ctx, set, options)
	if err != nil {
		return nil, err
	}
	epoch := v.log.authority.Ballot.Epoch
	v.background.Go(func() { v.monitor(epoch) })
	if !options.ReadOnly {
		v.background.Go(v.storeBatches)
		v.maintainer.Go(v.maintain)
	}
	return v, nil
}

// open returns a volume whose goroutines are not started.
func open(ctx context.Context, set *shardset.Set, options Options) (*Volume, error) {
	options.Waits = cmp.Or(options.Waits, new(Waits))
	v := &Volume{
		options: options, flusher: newBell(), cleaner: newBell(), turn: make(chan struct{}, 1),
		open: newBatch(), sending: newBatch(), diskSize: math.MaxInt64,
	}
	v.life, v.end = context.WithCancelCause(context.WithoutCancel(ctx))
	opening := context.AfterFunc(ctx, func() { v.end(context.Cause(ctx)) })

	var view shardset.View
	err := v.persist(func() (err error) {
		v.group, view, err = set.Identify(v.life, options.Log)
		return err
	})
	if err == nil && options.ReadOnly {
		err = v.openReader(v.life, view)
	} else if err == nil {
		err = v.openWriter(view)
	}
	if !opening() {
		err = cmp.Or(err, context.Cause(ctx))
	}
	if err != nil {
		v.end(err)
		return nil, err
	}
	return v, nil
}

func (v *Volume) openWriter(view shardset.View) error {
	var settled shardset.Settlement
	err := v.persist(func() (err error) {
		if settled, err = v.takeOver(view); shardset.IsUnavailable(err) {
			view = v.group.Gather(v.life, v.group.Prompt(), max(v.minWriteShards, v.group.K+1), shardset.Inventory)
		}
		return err
	})
	if err != nil {
		return err
	}
	v.uncollected = v.group.All()
	v.collect()
	loader := loader{volume: v, catalog: v.catalog}
	if err := loader.load(v.life); err != nil {
		return err
	}
	v.uncertain, v.lastWrite = settled.Uncertain || loader.uncertain, time.Now()
	if holders := settled.LastHolders.Count(); holders > 0 && holders < v.minWriteShards && loader.endsInData(settled.Manifest) {
		return v.repeat(loader.last)
	}
	return nil
}

// takeOver begins an epoch, settles the log and commits that decision. A decision that was not committed
// goes stale, so after any failure it all starts again.
func (v *Volume) takeOver(view shardset.View) (settled shardset.Settlement, err error) {
	g := v.group
	if v.minWriteShards = v.options.MinWriteShards; v.minWriteShards == 0 {
		v.minWriteShards = shardset.WriteQuorum(g.N, g.K)
		if seen, err := view.Manifest(view.Voters()); err == nil {
			v.minWriteShards = seen.MinWriteShards
		}
	}
	if err := shardset.CheckMinWriteShards(g.N, g.K, v.minWriteShards); err != nil {
		return settled, err
	}
	ballot, err := shardset.NextEpoch(view.Promised, v.options.Generation)
	if err != nil {
		return settled, err
	}
	authority := shardserver.Authority{Ballot: ballot, Roster: view.Roster}
	if settled, err = g.Settle(v.life, view, authority, v.writeQuorum()); err != nil {
		return settled, err
	}
	v.adopt(settled.Manifest, newCatalog(settled.Manifest))
	v.catalog.countOverhang(view)
	v.log = logState{authority: authority, nextNumber: settled.Manifest.Watermark.Number}
	if err := v.chooseWriteSet(view, settled.Voters); err != nil {
		return settled, err
	}
	return settled, v.tryCommit(shardset.DataSegment, nil)
}

func (v *Volume) adopt(manifest shardset.Manifest, c *catalog) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.settings, v.catalog = manifest, c
	v.sizing = newSizing(v.group, v.options.Scale, manifest.Capacity, manifest.SparePercent)
}

// repeat appends the log's last stripe again, because it now stands but fewer than w shards have it.
func (v *Volume) repeat(last replayed) error {
	payload := make([]byte, last.changes.written()*pageSize)
	if v.room() < v.trimFloor() {
		return nil
	}
	err := v.persist(func() error { return v.readPayload(v.life, last.segment, last.layout, payload) })
	if v.givesUpOn(err) {
		return nil
	}
	if err != nil {
		return err
	}
	return v.inTurn(func() error { return v.append(v.draftData(last.changes, payload)) })
}

func (v *Volume) openReader(ctx context.Context, view shardset.View) error {
	quorum := shardset.Quorum{Size: v.group.K, Purpose: "reading"}
	if v.options.AcceptLoss {
		quorum = shardset.Quorum{Size: 1, Purpose: "salvaging", AcceptLoss: true}
	}
	return v.newRetry().Do(ctx, func() error {
		for {
			settled, err := v.group.Snapshot(ctx, view, quorum)
			if err == nil {
				loader := loader{volume: v, catalog: newCatalog(settled.Manifest)}
				if err = loader.load(ctx); err == nil {
					v.adopt(settled.Manifest, loader.catalog)
					v.mu.Lock()
					v.uncertain = v.uncertain || settled.Uncertain || loader.uncertain
					v.mu.Unlock()
					return nil
				}
			}
			view = v.group.Look(ctx, v.group.All(), shardset.Inventory)
			if !errors.Is(err, shardset.ErrDropped) {
				return err
			}
		}
	})
}
