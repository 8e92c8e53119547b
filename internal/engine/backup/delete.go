package backup

import (
	"context"
	"fmt"

	"github.com/ecvolume/ecvolume/internal/engine/backup/object"
)

// A Removal is what a deletion or a pruning did.
type Removal struct {
	DeletedBackups int `json:"deletedBackups"`
	// FreedBytes leaves out the records.
	FreedBytes int64 `json:"freedBytes"`
	// SentBytes went to packs that were written again without their dead pages.
	SentBytes int64 `json:"sentBytes"`
	// SkippedRegions have an object that is lost, or that another deletion has just removed. They may keep some garbage.
	SkippedRegions int64 `json:"skippedRegions"`
	// UnfinishedBackups keep their objects, and their base's, until they finish or are deleted.
	UnfinishedBackups int `json:"unfinishedBackups"`
}

// Delete deletes the backups of one snapshot, in any state, and then what none of the volume's other backups needs.
// If it is interrupted the backup may be gone already, and Prune finishes the rest.
func (r *Repository) Delete(ctx context.Context, selector Selector) (Removal, error) {
	if selector.Snapshot == "" && selector.ID == "" {
		return Removal{}, fmt.Errorf("%w: a deletion needs a snapshot's name or an id", ErrNoBackup)
	}
	found, err := r.find(ctx, selector)
	if err != nil {
		return Removal{}, err
	}
	a := r.archive(found[0].Volume)
	if err := a.checkKey(ctx, found); err != nil {
		return Removal{}, err
	}
	return a.delete(ctx, labels(found))
}

// Prune removes what no backup needs, for one volume or with "" for all.
func (r *Repository) Prune(ctx context.Context, volume string) (total Removal, err error) {
	volumes, err := r.volumes(ctx, volume)
	if err != nil {
		return total, err
	}
	for _, volume := range volumes {
		removal, err := r.archive(volume).collect(ctx)
		total.FreedBytes += removal.FreedBytes
		total.SentBytes += removal.SentBytes
		total.SkippedRegions += removal.SkippedRegions
		total.UnfinishedBackups += removal.UnfinishedBackups
		if err != nil {
			return total, fmt.Errorf("volume %s: %w", volume, err)
		}
	}
	return total, nil
}

func (a *archive) delete(ctx context.Context, backups []object.Label) (Removal, error) {
	for i, label := range backups {
		if err := a.store.Delete(ctx, label.Record(object.BegunKind)); err != nil {
			return Removal{DeletedBackups: i}, err
		}
	}
	removal, err := a.collect(ctx)
	if removal.DeletedBackups = len(backups); err != nil {
		err = fmt.Errorf("the backup is deleted, but not all of its space is free: %w", err)
	}
	return removal, err
}

func labels(entries []entry) (labels []object.Label) {
	for _, e := range entries {
		labels = append(labels, e.Label)
	}
	return labels
}
