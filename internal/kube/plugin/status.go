package plugin

import (
	"cmp"
	"fmt"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/base/program"
	"github.com/ecvolume/ecvolume/internal/base/size"
	"github.com/ecvolume/ecvolume/internal/cli/progress"
)

func statusCommand(c *cluster) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status VOLUME",
		Short: "Show a volume's shards, its margin and its repairs",
		Long: `Show each shard with its node, state and usage, how many more losses the volume
survives, and how its repairs and scrubs went. With --output it prints the ECVolume.`,
		Example:           "  kubectl ecvolume status data --watch",
		Args:              program.Arguments("VOLUME"),
		ValidArgsFunction: c.completeVolume,
	}
	var output format
	output.addFlag(cmd)
	watch := cmd.Flags().BoolP("watch", "w", false, "show it again whenever it changes")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		volume, err := c.volume(cmd.Context(), args[0])
		if err != nil {
			return err
		}
		_, terminal := progress.Terminal(cmd.OutOrStdout())
		shown := ""
		err = c.follow(cmd.Context(), volume, func(volume *v1alpha1.ECVolume) (bool, error) {
			if volume.ResourceVersion == shown {
				return false, nil
			}
			text := describe(volume, time.Now())
			if *watch && terminal {
				text = "\x1b[H\x1b[2J" + text // clears the screen
			} else if shown != "" {
				text = "\n" + text
			}
			shown = volume.ResourceVersion
			return !*watch, show(cmd, output, volume, text)
		})
		if cmd.Context().Err() != nil {
			return nil // the way to end a watch
		}
		return err
	}
	return cmd
}

func describe(volume *v1alpha1.ECVolume, now time.Time) string {
	var b strings.Builder
	spec, status := &volume.Spec, &volume.Status
	fmt.Fprintf(&b, "%s: %s, %s, (n,k,t) = (%d,%d,%d)\n", volume.Name, cmp.Or(string(status.Phase), "not seen by the operator yet"),
		cmp.Or(status.Capacity, &spec.Capacity), spec.Shards(), spec.K, spec.T)
	if status.VolumeID != "" && status.HealthyShards >= spec.K {
		fmt.Fprintf(&b, "%d of %d shards are healthy. Further losses it survives: %d, and without pausing writes: %d.\n",
			status.HealthyShards, spec.Shards(), status.Tolerance.Data, status.Tolerance.Writes)
	}
	for _, condition := range status.Conditions {
		switch {
		case condition.Message == "", condition.Type == v1alpha1.ConditionFilled: // Ready repeats it
		case condition.Status == metav1.ConditionFalse:
			fmt.Fprintf(&b, "Not %s: %s\n", condition.Type, condition.Message)
		case condition.Status == metav1.ConditionUnknown:
			fmt.Fprintf(&b, "Not known to be %s: %s\n", condition.Type, condition.Message)
		}
	}
	if len(status.Shards) > 0 {
		b.WriteString("\n" + shardTable(status.Shards) + "\n")
	}
	if len(status.Snapshots) > 0 {
		fmt.Fprintf(&b, "Snapshots: %d, holding %s\n", len(status.Snapshots), size.Format(status.SnapshotBytes))
	}
	if status.Repair != nil {
		fmt.Fprintf(&b, "Repairing shards %v: %s\n", status.Repair.Shards, repairProgress(status, now))
	}
	if last := status.LastRepair; last != nil {
		fmt.Fprintf(&b, "Last repair, of shards %v: %s\n", last.Shards, outcome(last.JobRun, fmt.Sprintf(
			"rebuilt %s by reading %s; Reed-Solomon would read %s",
			size.Format(last.RebuiltBytes), size.Format(last.ReadBytes), size.Format(last.ReedSolomonBytes))))
	}
	if scrub := status.Scrub; scrub != nil {
		fmt.Fprintf(&b, "Unfinished scrub: %s; damaged blocks: %d found, %d mended%s\n",
			progress.Line(scrub.CheckedBytes, scrub.TotalBytes, 0), scrub.DamagedBlocks, scrub.MendedBlocks, skipped(scrub.SkippedShards))
	}
	if status.LastScrub != nil {
		fmt.Fprintf(&b, "Last scrub: %s\n", scrubOutcome(status.LastScrub))
	}
	if status.LastRecovery != nil {
		fmt.Fprintf(&b, "Last recovery: %s\n", recoveryOutcome(status.LastRecovery))
	}
	return b.String()
}

func shardTable(shards []v1alpha1.ShardStatus) string {
	var b strings.Builder
	table := tabwriter.NewWriter(&b, 0, 0, 2, ' ', 0)
	_, _ = fmt.Fprintln(table, "SHARD\tNAME\tNODE\tSTATE\tUSED\tMISSING\tMESSAGE")
	for _, shard := range shards {
		message := shard.Message
		if shard.Replacement != "" {
			message = strings.TrimPrefix(message+"; moving to "+shard.Replacement, "; ")
		}
		_, _ = fmt.Fprintf(table, "%d\t%s\t%s\t%s\t%s\t%s\t%s\n", shard.Index, cmp.Or(shard.Name, "-"), cmp.Or(shard.Node, "-"), shard.State,
			size.Format(shard.UsedBytes), size.Format(shard.MissingBytes), cmp.Or(message, "-"))
	}
	_ = table.Flush()
	return b.String()
}

func repairProgress(status *v1alpha1.ECVolumeStatus, now time.Time) string {
	var held, missing int64
	for _, index := range status.Repair.Shards {
		if int(index) < len(status.Shards) {
			held += status.Shards[index].UsedBytes
			missing += status.Shards[index].MissingBytes
		}
	}
	elapsed := now.Sub(status.Repair.StartTime.Time)
	if missing == 0 {
		return fmt.Sprintf("for %s so far", elapsed.Round(time.Second))
	}
	return progress.Line(held, held+missing, elapsed)
}

func scrubOutcome(scrub *v1alpha1.ScrubStatus) string {
	return outcome(scrub.JobRun, fmt.Sprintf("checked %s; damaged blocks: %d found, %d mended%s",
		size.Format(scrub.CheckedBytes), scrub.DamagedBlocks, scrub.MendedBlocks, skipped(scrub.SkippedShards)))
}

func recoveryOutcome(recovery *v1alpha1.RecoveryStatus) string {
	text := "gave up " + size.Format(recovery.LostBytes)
	if recovery.Uncertain {
		text += ", and any range may hold older data"
	}
	return outcome(recovery.JobRun, text)
}

func skipped(shards []int32) string {
	if len(shards) == 0 {
		return ""
	}
	return fmt.Sprintf("; shards %v were not checked in full", shards)
}

func outcome(run v1alpha1.JobRun, success string) string {
	ended := cmp.Or(run.CompletionTime, &run.StartTime).UTC().Format(time.RFC3339)
	if run.Error != "" {
		return fmt.Sprintf("failed at %s: %s", ended, run.Error)
	}
	return fmt.Sprintf("%s (%s)", success, ended)
}
