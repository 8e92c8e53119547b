package cli

import (
	"context"
	"fmt"

	"github.com/ecvolume/ecvolume/internal/base/size"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/internal/engine/volume"
)

// copyInto has fill make an empty volume a copy of a snapshot, or go on with that. Nobody can open it in between.
// If an earlier run has finished, it changes nothing.
func (c *connection) copyInto(ctx context.Context, snapshot volume.Snapshot, fill func(*volume.Volume) error) error {
	health, err := c.survey(ctx, toWrite)
	if err != nil {
		return err
	}
	if health.Capacity < snapshot.Capacity {
		return fmt.Errorf("the volume holds %s, and the snapshot needs %s", size.Format(health.Capacity), size.Format(snapshot.Capacity))
	}
	already := false
	// A volume that was named by mistake keeps its writer.
	err = c.withVolumeAndBuffers(ctx, volume.Options{ReadOnly: true, CopyOf: snapshot.ID}, func(v *volume.Volume) error {
		already = v.Origin().State == shardset.CopyFinished
		return v.CanCopy(snapshot.ID)
	})
	if err != nil || already {
		return err
	}
	return c.withVolumeAndBuffers(ctx, volume.Options{CopyOf: snapshot.ID}, func(v *volume.Volume) error {
		if err := v.BeginCopy(ctx); err != nil || v.Origin().State == shardset.CopyFinished {
			return err
		}
		if err := fill(v); err != nil {
			return fmt.Errorf("%w; the same command goes on from here", err)
		}
		return v.FinishCopy(ctx, snapshot.HoldsData)
	})
}
