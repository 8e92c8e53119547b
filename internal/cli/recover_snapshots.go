package cli

import (
	"context"
	"slices"

	"github.com/ecvolume/ecvolume/internal/cli/image"
	"github.com/ecvolume/ecvolume/internal/engine/catalog"
	"github.com/ecvolume/ecvolume/internal/engine/lineage"
	"github.com/ecvolume/ecvolume/internal/engine/volume"
)

// foreseeSnapshots finds what each snapshot would lose, given what the volume would. Each is read only where it differs
// from the one before, and where that one has lost pages.
func foreseeSnapshots(ctx context.Context, v *volume.Volume, lost []volume.Range) (map[string][]volume.Range, error) {
	losses, before := map[string][]volume.Range{}, lineage.Present
	for _, snapshot := range slices.Backward(v.Snapshots()) {
		contents, err := v.At(snapshot.Name)
		if err != nil {
			return nil, err
		}
		if lost, err = lostAmongChanges(ctx, contents, before, lost); err != nil {
			return nil, err
		}
		if before = snapshot.ID; len(lost) > 0 {
			losses[snapshot.Name] = lost
		}
	}
	return losses, nil
}

func lostAmongChanges(ctx context.Context, contents *volume.Image, before volume.SnapshotID, suspects []volume.Range) (lost []volume.Range, _ error) {
	buffer := make([]byte, image.ChunkSize)
	read := func(ranges []volume.Range) error {
		for _, r := range ranges {
			for at, end := r.Offset, min(r.Offset+r.Length, contents.Capacity); at < end; at += image.ChunkSize {
				found, err := contents.ReadSalvage(ctx, buffer[:min(image.ChunkSize, end-at)], at)
				if err != nil {
					return err
				}
				lost = append(lost, wholePages(found)...)
			}
		}
		return nil
	}
	err := read(suspects)
	for start := int64(0); start < contents.Capacity && err == nil; start += rangeWindow {
		var changed []volume.Range
		if changed, err = contents.ChangedSince(ctx, before, start, rangeWindow); err == nil {
			err = read(changed)
		}
	}
	return catalog.MergeRanges(lost), err
}
