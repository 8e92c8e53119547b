package volume

import (
	"context"
	"fmt"

	"github.com/ecvolume/ecvolume/internal/engine/catalog"
)

// An Image reads a snapshot. It is safe for concurrent use. Once the snapshot is deleted, each method gives either
// ErrNoSnapshot or what it would have given before.
type Image struct {
	Snapshot
	reader reader
}

// At returns the image of a snapshot.
func (v *Volume) At(name string) (*Image, error) {
	snapshot, err := v.reader.source.manifest().Tree.Find(name)
	if err != nil {
		return nil, err
	}
	return &Image{snapshot, reader{v.life, v.reader.source, snapshot.ID}}, nil
}

// Read is Volume.Read.
func (i *Image) Read(ctx context.Context, p []byte, offset int64) error {
	if err := i.reader.checkWithin(offset, int64(len(p)), i.Capacity); err != nil {
		return err
	}
	return i.named(i.reader.readAll(ctx, p, offset))
}

// ReadSalvage is Volume.ReadSalvage.
func (i *Image) ReadSalvage(ctx context.Context, p []byte, offset int64) ([]Range, error) {
	if err := i.reader.checkWithin(offset, int64(len(p)), i.Capacity); err != nil {
		return nil, err
	}
	lost, err := i.reader.salvage(ctx, p, offset)
	return lost, i.named(err)
}

// Allocated returns the parts of a range that are not holes, in order.
func (i *Image) Allocated(ctx context.Context, offset, length int64) ([]Range, error) {
	ranges, err := i.reader.source.query(ctx, clip(offset, length, i.Capacity), func(c *catalog.Catalog, within Range) ([]Range, error) {
		return c.Mapped(i.ID, within)
	})
	return ranges, i.named(err)
}

// ChangedSince returns ranges, in order, that cover all in the given one that differs from another snapshot.
// That may be older, newer, or from before a revert.
func (i *Image) ChangedSince(ctx context.Context, base SnapshotID, offset, length int64) ([]Range, error) {
	return i.reader.source.query(ctx, clip(offset, length, i.Capacity), func(c *catalog.Catalog, within Range) ([]Range, error) {
		return c.Differing(base, i.ID, within)
	})
}

// Reach returns how far from an offset the map is in memory, which is the capacity or a multiple of 16 MiB. With a
// MapLimit, a caller who finishes that stretch before going on spares loading it again.
func (i *Image) Reach(ctx context.Context, offset int64) (end int64, err error) {
	if pager, paged := i.reader.source.(*pager); paged && 0 <= offset && offset < i.Capacity {
		end, err = pager.reach(ctx, offset)
		return min(end, i.Capacity), err
	}
	return i.Capacity, nil
}

func (i *Image) named(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("snapshot %s: %w", i.Name, err)
}
