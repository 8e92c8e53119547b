package cli

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ecvolume/ecvolume/internal/base/size"
	"github.com/ecvolume/ecvolume/internal/cli/progress"
	"github.com/ecvolume/ecvolume/internal/engine/repair"
)

func scrubCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "scrub --shards A,B,…",
		Short: "Verify every block, and mend the damaged ones",
		Long: `Verify every block against its checksums, and rebuild the damaged ones from the
other shards, while the volume stays in use. It fails if any damage is left.
Shards that do not answer are skipped, and named in the summary. It runs at
niceness 10.`,
		Example: "  ecvolume scrub --shards $SHARDS --insecure --max-bandwidth 100Mi",
	}
	var bandwidth size.Flag
	addBandwidthFlag(cmd, &bandwidth)
	return shardVerb(cmd, func(ctx context.Context, c *connection, _ []string) (summary scrubSummary, err error) {
		if _, err := c.survey(ctx, toRead); err != nil {
			return summary, err
		}
		meter := progress.NewMeter(cmd.ErrOrStderr(), "Scrubbing")
		defer meter.Close()
		summary.ScrubReport, err = repair.Scrub(ctx, c.set, repair.ScrubOptions{
			MaxBandwidth: bandwidth.Bytes, Patience: c.timeout, Log: c.log,
			Progress: func(r repair.ScrubReport) { meter.Update(r.CheckedBytes, r.TotalBytes) },
		})
		return summary, err
	})
}

type scrubSummary struct{ repair.ScrubReport }

func (s scrubSummary) String() string {
	text := fmt.Sprintf("Checked %s. Damaged blocks: %d found, %d mended.", size.Format(s.CheckedBytes), s.DamagedBlocks, s.MendedBlocks)
	if len(s.Skipped) > 0 {
		text += fmt.Sprintf("\nShards %v were not checked.", s.Skipped)
	}
	return text
}
