package volume

import (
	"context"
	"math"
	"math/rand/v2"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/lineage"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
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
// As with DeleteSnapshot and Revert, it may yet take effect if ctx or the volume ends while it is being committed.
func (v *Volume) CreateSnapshot(ctx context.Context, name string) (Snapshot, error) {
	id := SnapshotID(1 + rand.Uint64N(math.MaxUint64))
	tree, err := v.changeTree(ctx, treeChange{next: func(m *shardset.Manifest) (lineage.Tree, error) {
		return m.Tree.With(Snapshot{Name: name, ID: id, Created: time.Now(), Capacity: m.Capacity, HoldsData: m.HoldsData})
	}})
	if err != nil {
		return Snapshot{}, err
	}
	return tree.Find(name)
}

// PrepareSnapshot does what a volume's first snapshot needs, and fails as CreateSnapshot would for a name or a limit.
// It is for a caller who pauses the volume's user for CreateSnapshot.
func (v *Volume) PrepareSnapshot(ctx context.Context, name string) error {
	if v.writer == nil {
		return ErrReadOnly
	}
	tree := v.reader.source.manifest().Tree
	if _, err := tree.With(Snapshot{Name: name, ID: 1}); err != nil || !tree.IsZero() {
		return err
	}
	return v.writer.commitInBackground(ctx, v.writer.log.prepareForStamps)
}

// DeleteSnapshot needs no free space. What only this snapshot had is garbage afterwards, for the cleaner to win back.
func (v *Volume) DeleteSnapshot(ctx context.Context, name string) error {
	_, err := v.changeTree(ctx, treeChange{frees: true, next: func(m *shardset.Manifest) (lineage.Tree, error) { return m.Tree.Without(name) }})
	return err
}

// Revert gives the volume a snapshot's contents, and drops those it has. All snapshots stay, and so does the capacity.
// Nothing else should be using the volume. HoldsData becomes the snapshot's, or a blank one could never get a file system.
func (v *Volume) Revert(ctx context.Context, name string) error {
	_, err := v.changeTree(ctx, treeChange{
		next: func(m *shardset.Manifest) (lineage.Tree, error) { return m.Tree.RevertedTo(name) },
		also: func(m *shardset.Manifest) {
			snapshot, _ := m.Tree.Find(name) // next has found it
			m.HoldsData = snapshot.HoldsData
		},
	})
	return err
}

func (v *Volume) changeTree(ctx context.Context, change treeChange) (lineage.Tree, error) {
	if v.writer == nil {
		return lineage.Tree{}, ErrReadOnly
	}
	// What is sure to be refused must not turn the feature on, nor wait for shards. But a snapshot may still come.
	mayCome := change.frees && v.writer.treeChanges.Load() > 0
	if _, err := change.next(v.reader.source.manifest()); err != nil && !mayCome {
		return lineage.Tree{}, err
	}
	if !change.frees {
		if err := v.Flush(ctx); err != nil {
			return lineage.Tree{}, err
		}
	}
	changed := make(chan lineage.Tree, 1)
	v.writer.treeChanges.Add(1)
	err := v.writer.commitInBackground(ctx, func() error {
		defer v.writer.treeChanges.Add(-1)
		tree, err := v.writer.log.changeTree(ctx, change)
		changed <- tree
		return err
	})
	if err != nil {
		return lineage.Tree{}, err
	}
	return <-changed, nil
}
