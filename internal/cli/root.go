// Package cli is the ecvolume command, with a file for each verb.
package cli

import (
	"log/slog"

	"github.com/go-logr/logr"
	"github.com/spf13/cobra"
)

// NewCommand returns the root command.
func NewCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "ecvolume",
		Short: "Erasure-coded block volumes, with or without Kubernetes",
		Long: `ecvolume stores a block volume on n shards, any k of which hold all of its data.
It needs neither Kubernetes nor root.

Sizes are written as in Kubernetes: 512Mi, 10G or 4096. A command that fails says
why in one line, and exits with status 1. Long commands show their progress on a
terminal. With --output json a summary goes to standard output, and after a
failure it has the key "error".`,
	}
	root.AddCommand(
		shardCommand(), certsCommand(), formatCommand(), statusCommand(), importCommand(), exportCommand(),
		nbdCommand(), growCommand(), repairCommand(), scrubCommand(), recoverCommand(),
	)
	return root
}

func newLogger(cmd *cobra.Command) logr.Logger {
	return logr.FromSlogHandler(slog.NewTextHandler(cmd.ErrOrStderr(), nil))
}
