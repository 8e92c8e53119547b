package cli

import (
	"context"
	"fmt"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/ecvolume/ecvolume/internal/base/size"
	"github.com/ecvolume/ecvolume/internal/cli/summary"
	"github.com/ecvolume/ecvolume/internal/engine/volume"
)

func snapshotListCommand() *cobra.Command {
	return shardVerb(&cobra.Command{
		Use:   "list --shards A,B,…",
		Short: "List the snapshots",
		Long: `List the snapshots, the oldest first, and say how much data only they hold.
Any k healthy shards are enough. It changes nothing and fences nobody.`,
		Example: "  ecvolume snapshot list --shards $SHARDS --insecure",
		Args:    cobra.NoArgs,
	}, listSnapshots)
}

func listSnapshots(ctx context.Context, c *connection, _ []string) (list snapshotList, err error) {
	if _, err := c.survey(ctx, toRead); err != nil {
		return list, err
	}
	err = c.withVolume(ctx, volume.Options{ReadOnly: true}, func(v *volume.Volume) error {
		list = snapshotList{[]summary.Snapshot{}, v.Stats().SnapshotBytes}
		for _, snapshot := range v.Snapshots() {
			list.Snapshots = append(list.Snapshots, summary.SnapshotOf(snapshot))
		}
		return nil
	})
	return list, err
}

type snapshotList struct {
	Snapshots     []summary.Snapshot `json:"snapshots"`
	SnapshotBytes int64              `json:"snapshotBytes"`
}

func (l snapshotList) String() string {
	if len(l.Snapshots) == 0 {
		return "The volume has no snapshots."
	}
	var text strings.Builder
	table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	_, _ = fmt.Fprintln(table, "NAME\tCREATED\tCAPACITY")
	for _, s := range l.Snapshots {
		_, _ = fmt.Fprintf(table, "%s\t%s\t%s\n", s.Name, s.Created.Format(time.RFC3339), size.Format(s.CapacityBytes))
	}
	_ = table.Flush() // a Builder takes every write
	return fmt.Sprintf("%sThey hold %s that the volume no longer has.", &text, size.Format(l.SnapshotBytes))
}
