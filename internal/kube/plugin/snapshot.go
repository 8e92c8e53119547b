package plugin

import (
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/base/program"
)

func snapshotCommand(c *cluster) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "snapshot",
		Short: "Take, list, delete and revert to snapshots",
		Long: `These work on ECSnapshots, and need none of Kubernetes' snapshot CRDs. VOLUME is the
name of an ECVolume or of its PVC. SNAPSHOT is that of an ECSnapshot, or of the
VolumeSnapshot that it was made for.`,
		Args: cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error { return errors.New("expected create, list, delete or revert") },
	}
	cmd.AddCommand(snapshotCreateCommand(c), snapshotListCommand(c), snapshotDeleteCommand(c), revertCommand(c))
	return cmd
}

func snapshotCreateCommand(c *cluster) *cobra.Command {
	var output format
	cmd := &cobra.Command{
		Use: "create VOLUME NAME", Short: "Take a snapshot",
		Long:    "Take a snapshot, and wait until it is ready. A mounted file system is frozen for it.",
		Example: "  kubectl ecvolume snapshot create data monday",
		Args:    program.Arguments("VOLUME", "NAME"), ValidArgsFunction: c.completeVolume,
		RunE: func(cmd *cobra.Command, args []string) error {
			snapshot, err := c.takeSnapshot(cmd, args[0], args[1])
			if err != nil {
				return err
			}
			return show(cmd, output, snapshot, fmt.Sprintf("Took the snapshot %s.\n", snapshot.Name))
		},
	}
	output.addFlag(cmd)
	return cmd
}

func (c *cluster) takeSnapshot(cmd *cobra.Command, volumeName, name string) (*v1alpha1.ECSnapshot, error) {
	volume, err := c.volumeOrClaim(cmd.Context(), volumeName)
	if err != nil {
		return nil, err
	}
	// An ECSnapshot would stand for the old one.
	if slices.Contains(volume.Status.Snapshots, name) {
		return nil, fmt.Errorf("volume %s has a snapshot named %s already", volumeName, name)
	}
	snapshot := newSnapshot(volume, name)
	if err := c.Create(cmd.Context(), snapshot); err != nil {
		return nil, err
	}
	return snapshot, c.awaitCondition(cmd, snapshot, &snapshot.Status.Conditions, v1alpha1.ConditionReady)
}

func snapshotDeleteCommand(c *cluster) *cobra.Command {
	return &cobra.Command{
		Use: "delete VOLUME SNAPSHOT", Short: "Delete a snapshot",
		Long: `Delete a snapshot, and wait until it is gone. That waits for a clone or a backup that
is reading it. One of a VolumeSnapshot is deleted with that, unless its class retains it.`,
		Example: "  kubectl ecvolume snapshot delete data monday",
		Args:    program.Arguments("VOLUME", "SNAPSHOT"), ValidArgsFunction: c.completeVolume,
		RunE: func(cmd *cobra.Command, args []string) error {
			volume, err := c.volumeOrClaim(cmd.Context(), args[0])
			if err != nil {
				return err
			}
			snapshot, err := c.objectOf(cmd, volume, args[1])
			if err != nil {
				return err
			}
			if snapshot.Name != args[1] {
				return fmt.Errorf("delete VolumeSnapshot %s instead; if that is gone, delete this by its own name, %s", args[1], snapshot.Name)
			}
			if err := c.awaitDeletion(cmd, snapshot, &snapshot.Status.Conditions); err != nil {
				return err
			}
			return show(cmd, "", snapshot, fmt.Sprintf("Deleted the snapshot %s.\n", snapshot.Name))
		},
	}
}
