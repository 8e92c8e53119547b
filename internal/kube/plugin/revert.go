package plugin

import (
	"crypto/rand"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/base/program"
)

func revertCommand(c *cluster) *cobra.Command {
	var (
		output    format
		confirmed bool
	)
	cmd := &cobra.Command{
		Use: "revert VOLUME SNAPSHOT", Short: "Give a volume a snapshot's contents",
		Long: `Give a volume that is not mounted the contents of one of its snapshots. What it holds now
is gone, so take a snapshot of that first if you may want it back. All snapshots stay.`,
		Example: "  kubectl ecvolume snapshot revert data monday",
		Args:    program.Arguments("VOLUME", "SNAPSHOT"), ValidArgsFunction: c.completeVolume,
	}
	output.addFlag(cmd)
	cmd.Flags().BoolVar(&confirmed, "yes", false, "do not ask")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		ctx := cmd.Context()
		volume, err := c.volumeOrClaim(ctx, args[0])
		if err != nil {
			return err
		}
		snapshot, err := c.snapshotOf(ctx, volume, args[1])
		if err == nil {
			err = c.requireIdle(ctx, volume)
		}
		if err == nil && !confirmed {
			cmd.PrintErrf("Volume %s will lose all that no snapshot has.", args[0])
			err = confirm(cmd, args[0])
		}
		if err != nil {
			return err
		}
		request := v1alpha1.RevertRequest{UID: volume.UID, ID: rand.Text(), Snapshot: snapshot.Name}
		if err := c.annotate(ctx, volume, v1alpha1.RevertAnnotation, request.String()); err != nil {
			return err
		}
		return c.follow(ctx, volume, func(volume *v1alpha1.ECVolume) (bool, error) {
			switch last := volume.Status.LastRevert; {
			case last != nil && last.Request == request.ID && last.Error != "":
				return true, errors.New(last.Error)
			case last != nil && last.Request == request.ID:
				return true, show(cmd, output, last, fmt.Sprintf("Reverted %s to the snapshot %s.\n", args[0], args[1]))
			case volume.Annotations[v1alpha1.RevertAnnotation] != request.String():
				return true, errors.New("the request was withdrawn or replaced, and may have been carried out before that")
			}
			return false, nil
		})
	}
	return cmd
}
