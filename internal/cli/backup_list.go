package cli

import (
	"context"
	"fmt"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/ecvolume/ecvolume/internal/base/size"
	"github.com/ecvolume/ecvolume/internal/engine/backup"
)

func backupListCommand() *cobra.Command {
	var s selection
	cmd := &cobra.Command{
		Use:   "list --from URL",
		Short: "List backups",
		Long: `List the backups at a URL, by volume and then oldest first. Only one that is Complete
can be restored. Without the key of an encrypted backup, its time and size are unknown.`,
		Example: "  ecvolume backup list --from s3://bucket/prefix --key-file backup.key",
		Args:    cobra.NoArgs,
	}
	s.addFlags(cmd)
	return repositoryVerb(cmd, &s.repository, func(ctx context.Context, r *backup.Repository) (backupList, error) {
		infos, err := r.List(ctx, s.Selector)
		return backupList{infos}, err
	})
}

type backupList struct {
	Backups []backup.Info `json:"backups"`
}

func (l backupList) String() string {
	if len(l.Backups) == 0 {
		return "There are no backups."
	}
	var b strings.Builder
	table := tabwriter.NewWriter(&b, 0, 0, 2, ' ', 0)
	_, _ = fmt.Fprint(table, "VOLUME\tID\tSNAPSHOT\tSTATE\tTAKEN\tCAPACITY\tDATA\tPROBLEM")
	for _, info := range l.Backups {
		taken, capacity, data := "-", "-", "-"
		if info.Capacity > 0 {
			taken, capacity = info.Created.Format(time.RFC3339), size.Format(info.Capacity)
			if info.State == backup.Complete {
				data = size.Format(info.DataBytes)
			}
		}
		_, _ = fmt.Fprintf(table, "\n%s\t%s\t%s\t%s\t%s\t%s\t%s\t%s", info.Volume, info.ID, info.Snapshot, info.State, taken, capacity, data, info.Problem)
	}
	_ = table.Flush()
	return b.String()
}
