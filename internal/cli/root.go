// Package cli is the ecvolume command, with a file for each verb.
package cli

import (
	"log/slog"

	"github.com/go-logr/logr"
	"github.com/spf13/cobra"

	"github.com/ecvolume/ecvolume/internal/cli/progress"
)

// NewCommand returns the root command.
func NewCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "ecvolume",
		Short: "Erasure-coded block volumes, with or without Kubernetes",
		Long: `ecvolume stores a block volume on n shards, any k of which hold all of its data.
It needs neither Kubernetes nor root.

Sizes are written as in Kubernetes: 512Mi, 10G or 4096. A command that fails says
why in its last line, and exits with status 1. Long commands show their progress on
a terminal. With --output json a summary goes to standard output, and after a
failure it has the key "error".

In a list of shards, commas, semicolons, spaces or newlines set the addresses apart,
and # starts a comment. Only a comma or a semicolon leaves a place empty. The volume's
n settles whether a last comma is a missing shard, and whether a second --shards
replaces the first or continues it. Format, which has no n yet, refuses to guess.`,
	}
	root.AddCommand(
		shardCommand(), certsCommand(), formatCommand(), statusCommand(), importCommand(), exportCommand(),
		nbdCommand(), growCommand(), snapshotCommand(), cloneCommand(), backupCommand(), restoreCommand(),
		repairCommand(), scrubCommand(), recoverCommand(),
	)
	return root
}

func newLogger(cmd *cobra.Command) logr.Logger { return loggerFrom(cmd, slog.LevelInfo) }

func newDetailedLogger(cmd *cobra.Command) logr.Logger { return loggerFrom(cmd, slog.LevelDebug) }

func loggerFrom(cmd *cobra.Command, level slog.Level) logr.Logger {
	return logr.FromSlogHandler(slog.NewTextHandler(progress.Above(cmd.ErrOrStderr()), &slog.HandlerOptions{Level: level}))
}
