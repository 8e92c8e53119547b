package backup

import (
	"context"
	"slices"

	"github.com/ecvolume/ecvolume/internal/engine/backup/object"
)

// SnapshotID returns the id of the snapshot that was backed up.
func (r *Reader) SnapshotID() uint64 { return r.label.SnapshotID }

// Resume is Copy for a target that has all below an offset. It may give some of that again.
func (r *Reader) Resume(ctx context.Context, offset int64, put Put, progress Progress) error {
	remaining := slices.Clone(r.root)
	clear(remaining[:min(offset/object.RegionSize, int64(len(remaining)))])
	return r.copy(ctx, remaining, put, progress)
}
