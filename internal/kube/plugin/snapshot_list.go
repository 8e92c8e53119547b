package plugin

import (
	"cmp"
	"fmt"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"
	"k8s.io/apimachinery/pkg/api/meta"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/base/program"
	"github.com/ecvolume/ecvolume/internal/base/size"
	"github.com/ecvolume/ecvolume/internal/kube/csi"
)

func snapshotListCommand(c *cluster) *cobra.Command {
	var output format
	cmd := &cobra.Command{
		Use: "list VOLUME", Short: "List a volume's snapshots",
		Long:    "List the snapshots, the oldest first. One that the shards have without an ECSnapshot is\nUnclaimed. It can be used and deleted like the others.",
		Example: "  kubectl ecvolume snapshot list data",
		Args:    program.Arguments("VOLUME"), ValidArgsFunction: c.completeVolume,
		RunE: func(cmd *cobra.Command, args []string) error {
			volume, err := c.volumeOrClaim(cmd.Context(), args[0])
			if err != nil {
				return err
			}
			snapshots, err := c.snapshotsOf(cmd.Context(), volume)
			if err != nil {
				return err
			}
			return show(cmd, output, v1alpha1.ECSnapshotList{Items: snapshots}, snapshotTable(volume, snapshots))
		},
	}
	output.addFlag(cmd)
	return cmd
}

func snapshotTable(volume *v1alpha1.ECVolume, snapshots []v1alpha1.ECSnapshot) string {
	if len(snapshots) == 0 {
		return "The volume has no snapshots.\n"
	}
	var b strings.Builder
	table := tabwriter.NewWriter(&b, 0, 0, 2, ' ', 0)
	_, _ = fmt.Fprintln(table, "NAME\tSTATE\tTAKEN\tVOLUMESNAPSHOT")
	for i := range snapshots {
		s, taken, state := &snapshots[i], "-", v1alpha1.ReasonPending
		if s.Status.CreationTime != nil {
			taken = s.Status.CreationTime.UTC().Format(time.RFC3339)
		}
		switch ready := meta.FindStatusCondition(s.Status.Conditions, v1alpha1.ConditionReady); {
		case s.UID == "":
			state = "Unclaimed"
		case s.DeletionTimestamp != nil:
			state = "Deleting"
		case ready != nil:
			state = ready.Reason
		}
		_, _ = fmt.Fprintf(table, "%s\t%s\t%s\t%s\n", s.Name, state, taken, cmp.Or(s.Annotations[csi.VolumeSnapshotAnnotation], "-"))
	}
	_ = table.Flush() // a Builder takes every write
	return fmt.Sprintf("%sThey hold %s that the volume no longer has.\n", &b, size.Format(volume.Status.SnapshotBytes))
}
