package cli

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ecvolume/ecvolume/internal/base/size"
	"github.com/ecvolume/ecvolume/internal/cli/progress"
	"github.com/ecvolume/ecvolume/internal/engine/backup"
)

func backupVerifyCommand() *cobra.Command {
	var s selection
	cmd := &cobra.Command{
		Use:   "verify --from URL [--snapshot NAME]",
		Short: "Check that backups can be restored",
		Long: `Read and check every object that the backups need. What they share is read once. It
fails if a backup is bad, or if none is complete. With --output json it gives the first
problem of each.`,
		Example: "  ecvolume backup verify --from s3://bucket/prefix --key-file backup.key --snapshot monday",
		Args:    cobra.NoArgs,
	}
	s.addFlags(cmd)
	return repositoryVerb(cmd, &s.repository, func(ctx context.Context, r *backup.Repository) (verifySummary, error) {
		meter := progress.NewMeter(cmd.ErrOrStderr(), "Verifying")
		defer meter.Close()
		result, err := r.Verify(ctx, s.Selector, meter.Update)
		return verifySummary{result}, err
	})
}

type verifySummary struct{ backup.Verification }

func (s verifySummary) String() string {
	return fmt.Sprintf("%s\n\nEvery complete backup above can be restored. It read %s.", backupList{s.Backups}, size.Format(s.FetchedBytes))
}
