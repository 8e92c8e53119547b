package plugin

import (
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/base/program"
)

func scrubCommand(c *cluster) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "scrub VOLUME",
		Short: "Verify every block now",
		Long: `Ask the operator to verify every block of the volume, and mend the damaged ones.
With --output it prints the request, or with --wait the scrub's status.`,
		Example:           "  kubectl ecvolume scrub data --wait",
		Args:              program.Arguments("VOLUME"),
		ValidArgsFunction: c.completeVolume,
	}
	var output format
	output.addFlag(cmd)
	wait := cmd.Flags().Bool("wait", false, "wait for the scrub to end, and fail if it does")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		ctx := cmd.Context()
		volume, err := c.volume(ctx, args[0])
		if err != nil {
			return err
		}
		if err := requireFormatted(volume); err != nil {
			return err
		}
		request := time.Now().UTC().Format(time.RFC3339Nano)
		if err := c.annotate(ctx, volume, v1alpha1.ScrubAnnotation, request); err != nil {
			return err
		}
		if !*wait {
			return show(cmd, output, map[string]string{"request": request}, fmt.Sprintf("Asked for a scrub of %s.\n", volume.Name))
		}
		return c.follow(ctx, volume, func(volume *v1alpha1.ECVolume) (bool, error) {
			// A later request can take the place of ours, and serves as well.
			last, latest := volume.Status.LastScrub, volume.Annotations[v1alpha1.ScrubAnnotation]
			switch {
			case latest == "":
				return true, errors.New("the request for a scrub was withdrawn")
			case last == nil || last.Request != request && last.Request != latest:
				return false, nil
			case last.Error != "":
				return true, errors.New(last.Error)
			}
			return true, show(cmd, output, last, fmt.Sprintf("Scrubbed %s: %s\n", volume.Name, scrubOutcome(last)))
		})
	}
	return cmd
}
