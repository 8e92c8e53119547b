package backup

import (
	"context"
	"slices"

	"github.com/ecvolume/ecvolume/internal/engine/backup/object"
)

// An ancestor is a complete backup that a new one is made with. The zero value is none.
type ancestor struct {
	object.Label
	root object.Root
}

func (a ancestor) exists() bool { return a.ID != 0 }

// chooseAncestors returns the base, whose objects the new backup shares, and the anchor, whose snapshot the volume can
// still compare with. They differ when the base's snapshot has been deleted and an older one has not.
func chooseAncestors(ctx context.Context, a *archive, snapshot Snapshot, source Source, entries []entry) (base, anchor ancestor, err error) {
	// The best come first: those of the same snapshot, and then the newest.
	var same, others []entry
	for _, e := range slices.Backward(entries) {
		if e.state == Complete && e.SnapshotID == snapshot.ID {
			same = append(same, e)
		} else if e.state == Complete {
			others = append(others, e)
		}
	}
	for _, e := range slices.Concat(same, others) {
		_, known, err := changedSince(ctx, source, snapshot.ID, e.SnapshotID, 0, object.PageSize)
		if err != nil {
			return base, anchor, err
		}
		if base.exists() && !known {
			continue
		}
		record, err := a.record(ctx, e.record())
		if isLoss(err) {
			continue
		} else if err != nil {
			return base, anchor, err
		}
		if !base.exists() {
			base = ancestor{e.Label, record.Root}
		}
		if known {
			return base, ancestor{e.Label, record.Root}, nil
		}
	}
	return base, anchor, nil
}

func changedSince(ctx context.Context, source Source, own, other uint64, offset, length int64) (_ object.PageSet, known bool, _ error) {
	if own == other {
		return object.PageSet{}, true, nil
	}
	ranges, known, err := source.ChangedSince(ctx, other, offset, length)
	return pagesIn(ranges, offset, length), known, err
}
