package volume

import (
	"context"
	"math"
	"math/rand/v2"
	"time"

	"github.com/ecvolume/ecvolume/internal/base/feature"
	"github.com/ecvolume/ecvolume/internal/engine/lineage"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

type (
	// A Snapshot is the volume as it once was.
	Snapshot = lineage.Snapshot
	// A SnapshotID is never used twice, so the same one means the same bytes.
	SnapshotID = lineage.SnapshotID
)

var (
	// ErrNoSnapshot means that the volume has no such snapshot, or no longer.
	ErrNoSnapshot = lineage.ErrNoSnapshot
	// ErrSnapshotExists means that the name is taken.
	ErrSnapshotExists = lineage.ErrNameTaken
)

// Snapshots returns them, the oldest first.
func (v *Volume) Snapshots() []Snapshot { return v.reader.source.manifest().Tree.Snapshots() }

// CreateSnapshot keeps every write and trim that finished before it, flushed or not. It copies nothing, and writes go on
// meanwhile. A volume's first needs all n shards, and older programs cannot open the volume afterwards.
//
// As with DeleteSnapshot and Revert, it may yet take effect if ctx or the volume ends first.
func (v *Volume) CreateSnapshot(ctx context.Context, name string) (Snapshot, error) {
	id := SnapshotID(1 + rand.Uint64N(math.MaxUint64))
	tree, err := v.changeTree(ctx, v.Flush, func(m *shardset.Manifest) (lineage.Tree, error) {
		return m.Tree.With(Snapshot{Name: name, ID: id, Created: time.Now(), Capacity: m.Capacity, HoldsData: m.HoldsData})
	})
	if err != nil {
		return Snapshot{}, err
	}
	return tree.Find(name)
}

// DeleteSnapshot needs no free space. What only this snapshot had is garbage afterwards, for the cleaner to win back.
func (v *Volume) DeleteSnapshot(ctx context.Context, name string) error {
	_, err := v.changeTree(ctx, nil, func(m *shardset.Manifest) (lineage.Tree, error) { return m.Tree.Without(name) })
	return err
}

// Revert gives the volume a snapshot's contents, and drops those it has. All snapshots stay, and so does the capacity.
// Nothing else should be using the volume.
func (v *Volume) Revert(ctx context.Context, name string) error {
	_, err := v.changeTree(ctx, v.Flush, func(m *shardset.Manifest) (lineage.Tree, error) { return m.Tree.RevertedTo(name) })
	return err
}

type treeChange func(*shardset.Manifest) (lineage.Tree, error)

func (v *Volume) changeTree(ctx context.Context, before func(context.Context) error, change treeChange) (lineage.Tree, error) {
	if v.writer == nil {
		return lineage.Tree{}, ErrReadOnly
	}
	// What is sure to be refused must not turn the feature on, nor wait for shards.
	if _, err := change(v.reader.source.manifest()); err != nil {
		return lineage.Tree{}, err
	}
	if before != nil {
		if err := before(ctx); err != nil {
			return lineage.Tree{}, err
		}
	}
	changed := make(chan lineage.Tree, 1)
	err := v.writer.commitInBackground(ctx, func() error {
		tree, err := v.writer.log.changeTree(change)
		changed <- tree
		return err
	})
	if err != nil {
		return lineage.Tree{}, err
	}
	return <-changed, nil
}

// changeTree takes the turn itself. A change that is refused leaves the volume as it was.
func (l *logWriter) changeTree(change treeChange) (tree lineage.Tree, refusal error) {
	if l.committed.Load().Tree.IsZero() {
		if err := l.enable(feature.Snapshots); err != nil {
			return tree, err
		}
	}
	err := l.inTurn(func() error {
		if tree, refusal = change(&l.committed.Load().Manifest); refusal != nil {
			return nil
		}
		// Whoever has an older manifest then finds no stripe that needs this one.
		l.endSegment()
		return l.commit(func(m *shardset.Manifest) { m.Tree = tree })
	})
	if err != nil {
		return tree, err
	}
	return tree, refusal
}

// enable makes one attempt, and does not keep the turn meanwhile: writes need fewer shards than it does.
func (l *logWriter) enable(features feature.Set) error {
	var authority shardserver.Authority
	err := l.inTurn(func() error {
		// Regrouping catches up with repairs that have replaced a shard.
		l.writeSet.broken = true
		err := l.commit(nil)
		authority = l.writeSet.authority
		return err
	})
	if err != nil {
		return err
	}
	return l.group.Enable(l.ctx, authority, features)
}
