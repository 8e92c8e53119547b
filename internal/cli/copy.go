package cli

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ecvolume/ecvolume/internal/base/size"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/internal/engine/volume"
)

// copyStep is how much is copied between two records of the progress.
const copyStep = 64 << 20

// What a backup, a restore and a clone keep of the maps of the volumes that they read and write.
const (
	readingMapLimit = 24 << 20
	writingMapLimit = 8 << 20
)

func addGrowFlag(cmd *cobra.Command, growTo *size.Flag) {
	cmd.Flags().Var(growTo, "grow-to", "grow a volume that is too small to this capacity, which its disks must have room for")
}

// A copier writes a copy at rising offsets, and records how far it has come.
type copier struct {
	volume *volume.Volume
	// given also counts what the volume had already.
	given, written int64
}

func (c *copier) put(ctx context.Context, p []byte, offset int64) error {
	before := c.given
	written, err := c.volume.WriteCopy(ctx, p, offset)
	if c.given, c.written = before+int64(len(p)), c.written+written; err != nil || c.given/copyStep == before/copyStep {
		return err
	}
	return c.volume.NoteCopied(ctx, offset+int64(len(p)))
}

// copyInto has fill make an empty volume a copy of a snapshot, or go on with that. Nobody can open it in between.
// If an earlier run has finished, it changes nothing.
func (c *connection) copyInto(ctx context.Context, snapshot volume.Snapshot, growTo int64, fill func(*copier) error) error {
	health, err := c.survey(ctx, toWrite)
	if err != nil {
		return err
	}
	if growTo = (growTo + shardset.PageSize - 1) / shardset.PageSize * shardset.PageSize; max(health.Capacity, growTo) < snapshot.Capacity {
		return fmt.Errorf("the volume holds %s, and the snapshot needs %s", size.Format(max(health.Capacity, growTo)), size.Format(snapshot.Capacity))
	}
	already := false
	// A volume that was named by mistake keeps its writer.
	err = c.withVolumeAndBuffers(ctx, volume.Options{ReadOnly: true, CopyOf: snapshot.ID, MapLimit: writingMapLimit}, func(v *volume.Volume) error {
		already = v.Origin().State == shardset.CopyFinished
		return v.CanCopy(ctx, snapshot.ID)
	})
	if err != nil || already {
		return err
	}
	return c.withVolumeAndBuffers(ctx, volume.Options{CopyOf: snapshot.ID, MapLimit: writingMapLimit}, func(v *volume.Volume) error {
		if v.Capacity() < snapshot.Capacity {
			if err := v.Grow(ctx, growTo); err != nil {
				return err
			}
		}
		if err := v.BeginCopy(ctx); err != nil || v.Origin().State == shardset.CopyFinished {
			return err
		}
		if err := fill(&copier{volume: v}); err != nil {
			return fmt.Errorf("%w; the same command goes on from here", err)
		}
		return v.FinishCopy(ctx, snapshot.HoldsData)
	})
}
