package backup

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/backup/object"
)

// MaxBackups is the most that one volume has at one URL. It bounds the listing of a group, which is held in memory.
const MaxBackups = 2000

// A Snapshot describes what is backed up.
type Snapshot struct {
	// Volume is a UUID.
	Volume string
	Name   string
	// ID means the same bytes whenever it is the same, within a volume.
	ID        uint64
	Created   time.Time
	Capacity  int64
	HoldsData bool
}

// A Source is a snapshot's content.
type Source interface {
	Disk
	// ChangedSince returns ranges that cover every page in the given one that may differ
	// from another snapshot of the volume. If that one is gone, known is false.
	ChangedSince(ctx context.Context, snapshotID uint64, offset, length int64) (_ []Range, known bool, _ error)
	// Reach returns the end of a stretch from an offset on, which is best finished before the next is begun.
	Reach(ctx context.Context, offset int64) (end int64, _ error)
}

// Options says how to make a backup.
type Options struct {
	// Full shares nothing with earlier backups.
	Full bool
	// KeepEarlier spares complete backups of the same snapshot.
	KeepEarlier bool
	Progress    Progress
}

// A Result is a backup that was made.
type Result struct {
	Info
	// Base is the backup that it shares objects with, if any.
	Base object.ID `json:"base,omitzero"`
	// ReadBytes came from the volume, and SentBytes went to the store.
	ReadBytes int64 `json:"readBytes"`
	SentBytes int64 `json:"sentBytes"`
	// LostObjects of the base were missing or damaged. This backup does without them.
	LostObjects int64 `json:"lostObjects"`
	// Warning says why earlier backups of the same snapshot could not be removed.
	Warning string `json:"warning,omitempty"`
}

// Backup backs up a snapshot. Once that is complete it deletes the snapshot's earlier backups, finished or not.
func (r *Repository) Backup(ctx context.Context, snapshot Snapshot, source Source, options Options) (Result, error) {
	if err := snapshot.check(); err != nil {
		return Result{}, err
	}
	a := r.archive(object.Volume(snapshot.Volume))
	for range attempts {
		entries, err := a.entries(ctx)
		if err != nil {
			return Result{}, err
		}
		u, err := newUploader(ctx, a, snapshot, source, entries, options)
		if err != nil {
			return Result{}, err
		}
		result, err := u.run(ctx)
		if err == nil {
			if err := a.deleteEarlier(ctx, u.label, options.KeepEarlier); err != nil {
				result.Warning = err.Error()
			}
			return result, nil
		}
		// If this fails too, the backup stays listed as unfinished.
		_, _ = a.delete(ctx, []object.Label{u.label})
		if !errors.Is(err, errBaseDeleted) {
			return Result{}, err
		}
	}
	return Result{}, errBusy
}

func (s Snapshot) check() error {
	switch {
	case !object.Volume(s.Volume).Valid():
		return fmt.Errorf("%q is not a volume's UUID", s.Volume)
	case !object.ValidSnapshot(s.Name):
		return fmt.Errorf("%q is not a snapshot's name", s.Name)
	case !object.ValidCapacity(s.Capacity):
		return fmt.Errorf("a backup is of whole pages, and at most 16 TiB: %d bytes is not", s.Capacity)
	}
	return nil
}

// deleteEarlier goes by the order of IDs, so two backups of one snapshot never delete each other.
func (a *archive) deleteEarlier(ctx context.Context, complete object.Label, keepComplete bool) error {
	entries, err := a.entries(ctx)
	if err != nil {
		return err
	}
	entries = slices.DeleteFunc(entries, func(e entry) bool {
		return e.SnapshotID != complete.SnapshotID || e.ID >= complete.ID || keepComplete && e.state == Complete
	})
	if len(entries) > 0 {
		_, err = a.delete(ctx, labels(entries))
	}
	return err
}
