package plugin

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/base/size"
	"github.com/ecvolume/ecvolume/internal/cli/summary"
)

// rangesShown keeps the question on the same screen as the loss.
const rangesShown = 10

// recoveryPreview is what a recovery would give up.
type recoveryPreview struct {
	GivenUp []v1alpha1.ShardStatus `json:"givenUpShards"`
	summary.Loss
}

// shardsToGiveUp returns those that do not answer with their data, or says why the volume is no case for a recovery.
func shardsToGiveUp(volume *v1alpha1.ECVolume) ([]v1alpha1.ShardStatus, error) {
	status := &volume.Status
	givenUp := slices.DeleteFunc(slices.Clone(status.Shards), func(shard v1alpha1.ShardStatus) bool {
		return shard.State == v1alpha1.ShardHealthy || shard.State == v1alpha1.ShardBehind
	})
	switch {
	case len(givenUp) == len(status.Shards):
		return nil, fmt.Errorf("no shard of volume %s answers with data, so there is nothing to recover from: bring one back", volume.Name)
	case status.HealthyShards >= volume.Spec.K && !metDamage(status, volume.Spec.Shards()):
		return nil, fmt.Errorf("volume %s needs no recovery: %d shards are healthy and %d are enough. "+
			"If reads fail, run 'kubectl ecvolume scrub %[1]s --wait' first", volume.Name, status.HealthyShards, volume.Spec.K)
	}
	return givenUp, nil
}

// metDamage reports whether a repair that is still needed, or a scrub, has failed since the last recovery.
func metDamage(status *v1alpha1.ECVolumeStatus, n int) bool {
	failed := func(run v1alpha1.JobRun) bool {
		recovery := status.LastRecovery
		return run.Error != "" && (recovery == nil || recovery.Error != "" || !run.StartTime.Before(&recovery.StartTime))
	}
	return status.LastRepair != nil && failed(status.LastRepair.JobRun) && int(status.HealthyShards) < n ||
		status.LastScrub != nil && failed(status.LastScrub.JobRun)
}

func disksOf(shards []v1alpha1.ShardStatus) (disks []string) {
	for _, shard := range shards {
		disks = append(disks, fmt.Sprintf("%d-%d", shard.Index, shard.Incarnation))
	}
	return disks
}

func (c *cluster) previewRecovery(ctx context.Context, volume *v1alpha1.ECVolume, givenUp []v1alpha1.ShardStatus) (recoveryPreview, error) {
	preview, rest := recoveryPreview{GivenUp: givenUp}, volume.DeepCopy()
	for i, shard := range rest.Status.Shards {
		if slices.Contains(givenUp, shard) {
			rest.Status.Shards[i].Address = ""
		} else if shard.Address == "" { // which the preview would take as given up
			return preview, fmt.Errorf("shard %d has no address now: run this again", shard.Index)
		}
	}
	err := c.withRelay(ctx, rest, "", func(r *relay) (err error) {
		preview.Loss, err = summaryOf[summary.Loss](ctx, r, nil, "recover", "--dry-run")
		if err != nil && strings.Contains(err.Error(), "unknown flag") {
			return fmt.Errorf("the shards' image, %s, is too old to show a loss: upgrade the operator, and delete the pod of one healthy shard "+
				"so that it is made again", r.pod.Spec.Containers[0].Image)
		}
		return err
	})
	return preview, err
}

func (p recoveryPreview) String() string {
	var b strings.Builder
	if len(p.GivenUp) == 0 {
		b.WriteString("No shard would be given up.\n")
	} else {
		b.WriteString("These shards would be given up. Each gets a blank disk, and its old PVC is then deleted.\n\n" + shardTable(p.GivenUp))
	}
	if slices.ContainsFunc(p.GivenUp, func(shard v1alpha1.ShardStatus) bool { return shard.State == v1alpha1.ShardUnreachable }) {
		b.WriteString("\nAn Unreachable shard may still have its data. If you can bring it back, do that instead.\n")
	}
	if p.Uncertain {
		b.WriteString("\n" + summary.UncertainWarning + "\n")
	}
	for _, snapshot := range p.Snapshots {
		fmt.Fprintf(&b, "\nThe snapshot %s would lose %s.", snapshot.Name, size.Format(snapshot.LostBytes))
	}
	if p.LostBytes == 0 {
		return b.String() + "\nNo range would be lost.\n"
	}
	fmt.Fprintf(&b, "\n%s would be lost. These ranges would give errors until they are written again:\n", size.Format(p.LostBytes))
	for _, r := range p.Lost[:min(len(p.Lost), rangesShown)] {
		fmt.Fprintf(&b, "  offset %d, length %d\n", r.Offset, r.Length)
	}
	if more := len(p.Lost) - rangesShown; more > 0 {
		fmt.Fprintf(&b, "  and %d more, which --dry-run --output json lists\n", more)
	}
	return b.String()
}
