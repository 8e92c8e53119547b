package backup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ecvolume/ecvolume/internal/base/size"
	"github.com/ecvolume/ecvolume/internal/engine/backup/object"
)

// ErrNotEmpty means that a volume holds something that is not the backup's.
var ErrNotEmpty = errors.New("the volume is not empty")

// A Target is a volume to restore into.
type Target interface {
	Disk
	Capacity() int64
	Write(ctx context.Context, p []byte, offset int64) error
}

// SnapshotID returns the id of the snapshot that was backed up.
func (r *Reader) SnapshotID() uint64 { return r.label.SnapshotID }

// Restore writes the backup to a volume, which the caller then flushes. The volume may already hold pages of the backup, as
// after a restore that was killed, and nothing else. So a restore keeps no state, and never changes a byte but from zero.
func (r *Reader) Restore(ctx context.Context, target Target, progress Progress) error {
	remaining, err := r.remaining(ctx, target)
	if err != nil {
		return err
	}
	return r.copy(ctx, remaining, func(p []byte, offset int64) error { return target.Write(ctx, p, offset) }, progress)
}

// remaining returns the root without the regions that the target has already.
func (r *Reader) remaining(ctx context.Context, target Target) (object.Root, error) {
	capacity := target.Capacity()
	if capacity < r.Capacity {
		return nil, fmt.Errorf("the volume holds %s (%d bytes), and the backup needs %s (%d bytes)",
			size.Format(capacity), capacity, size.Format(r.Capacity), r.Capacity)
	}
	remaining := slices.Clone(r.root)
	err := inParallel(ctx, func(ctx context.Context, start func(func() error) bool) error {
		for region := range (object.Description{Capacity: capacity}).Regions() {
			allocated, err := allocatedPages(target, region, capacity)
			if err != nil {
				return err
			}
			if allocated != (object.PageSet{}) && !start(func() error {
				whole, err := r.compare(ctx, target, region, allocated)
				if whole && region < len(remaining) {
					remaining[region] = 0
				}
				return err
			}) {
				break
			}
		}
		return nil
	})
	return remaining, r.archive.explain(ctx, r.label, err)
}

// compare reports whether the target has all of a region, and fails if it has anything else there.
func (r *Reader) compare(ctx context.Context, target Target, region int, allocated object.PageSet) (whole bool, err error) {
	leaf, err := r.archive.leafIn(ctx, r.root, region)
	if err != nil {
		return false, err
	}
	digests := new(regionDigests)
	for maker := range leaf.Packs {
		if err := r.archive.digests(ctx, leaf, object.Place{Region: region, Maker: maker}, digests); err != nil {
			return false, err
		}
	}
	settled, foreign := leaf.PagesOf(0), error(nil)
	err = readPages(ctx, target, region, allocated, allocated, func(page object.Page) {
		switch {
		case page.Data == nil:
		case leaf.Owners[page.Number] != 0 && page.Digest == digests[page.Number]:
			settled.Add(page.Number)
		case foreign == nil:
			offset := int64(region)*object.RegionSize + int64(page.Number)*object.PageSize
			foreign = fmt.Errorf("%w: at offset %d it has data that the backup does not", ErrNotEmpty, offset)
		}
	})
	return settled.Count() == object.RegionPages, cmp.Or(err, foreign)
}
