package cli

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ecvolume/ecvolume/internal/base/size"
	"github.com/ecvolume/ecvolume/internal/engine/backup"
)

func backupDeleteCommand() *cobra.Command {
	var (
		s        selection
		ifNeeded bool
	)
	cmd := &cobra.Command{
		Use:   "delete --from URL --snapshot NAME",
		Short: "Delete a backup",
		Long: `Delete a snapshot's backup, finished or not, and then prune the volume's. No other
backup is harmed, not even one that is being made or restored.`,
		Example: "  ecvolume backup delete --from s3://bucket/prefix --key-file backup.key --snapshot monday",
		Args:    cobra.NoArgs,
	}
	s.addFlags(cmd)
	cmd.Flags().BoolVar(&ifNeeded, "if-needed", false, "if there is no such backup, only prune")
	cmd.MarkFlagsOneRequired("snapshot", "id")
	return repositoryVerb(cmd, &s.repository, func(ctx context.Context, r *backup.Repository) (removalSummary, error) {
		removal, err := r.Delete(ctx, s.Selector)
		if ifNeeded && errors.Is(err, backup.ErrNoBackup) {
			removal, err = r.Prune(ctx, s.Volume)
		}
		return removalSummary{removal}, err
	})
}

func backupPruneCommand() *cobra.Command {
	var s selection
	cmd := &cobra.Command{
		Use:   "prune --from URL",
		Short: "Remove what no backup needs",
		Long: `Remove what no backup needs. A deletion does this itself, so it is only for after
one that was interrupted.`,
		Example: "  ecvolume backup prune --from s3://bucket/prefix --key-file backup.key",
		Args:    cobra.NoArgs,
	}
	s.addVolumeFlags(cmd)
	return repositoryVerb(cmd, &s.repository, func(ctx context.Context, r *backup.Repository) (removalSummary, error) {
		removal, err := r.Prune(ctx, s.Volume)
		return removalSummary{removal}, err
	})
}

type removalSummary struct{ backup.Removal }

func (s removalSummary) String() string {
	text := fmt.Sprintf("Freed %s.", size.Format(s.FreedBytes))
	if s.DeletedBackups > 0 {
		text = "Deleted the backup. " + text
	}
	if s.SkippedRegions > 0 {
		text += fmt.Sprintf("\n%d regions have an object that is missing or damaged, and may keep garbage: run 'ecvolume backup verify'.", s.SkippedRegions)
	}
	if s.UnfinishedBackups > 0 {
		text += fmt.Sprintf("\n%d unfinished backups keep their space until they finish or are deleted.", s.UnfinishedBackups)
	}
	return text
}
