package plugin

import (
	"fmt"
	"strconv"

	"github.com/spf13/cobra"
	corev1 "k8s.io/api/core/v1"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/base/program"
)

func replaceCommand(c *cluster) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "replace VOLUME SHARD",
		Short: "Move a shard to a new disk on another node",
		Long: `Ask the operator to move a shard, given by its index, to a new disk on another
node. The old disk stays until the new one is complete. With --output it prints
the old shard's status.`,
		Example:           "  kubectl ecvolume replace data 2",
		Args:              program.Arguments("VOLUME", "SHARD"),
		ValidArgsFunction: c.completeVolume,
	}
	var output format
	output.addFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		volume, err := c.volume(cmd.Context(), args[0])
		if err != nil {
			return err
		}
		index, err := strconv.Atoi(args[1])
		if err != nil || index < 0 || index >= volume.Spec.Shards() {
			return fmt.Errorf("the shard is a number from 0 to %d, not %q", volume.Spec.Shards()-1, args[1])
		}
		if index >= len(volume.Status.Shards) || volume.Status.Shards[index].Name == "" {
			return fmt.Errorf("shard %d has no disk yet", index)
		}
		shard := volume.Status.Shards[index]
		claim := &corev1.PersistentVolumeClaim{}
		claim.Namespace, claim.Name = volume.Namespace, shard.Name
		if err := c.annotate(cmd.Context(), claim, v1alpha1.ReplaceAnnotation, "true"); err != nil {
			return err
		}
		return show(cmd, output, shard, fmt.Sprintf("Asked for %s to be replaced.\n", shard.Name))
	}
	return cmd
}
