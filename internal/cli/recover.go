package cli

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/internal/engine/volume"
)

func recoverCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "recover --shards A,B,… --accept-loss",
		Short: "Give up what cannot be read, so that the rest can be used again",
		Long: `Give up, for good, what the listed shards cannot supply. It is the last resort when
more than n-k shards were lost or behind at once. Put a blank shard in the place
of each lost one. Afterwards the lost ranges give errors until they are written
again, and everything else works.

A disk that is found later cannot undo this. Copy the shards' directories first,
or try 'ecvolume export --accept-loss', which changes nothing.`,
		Example: "  ecvolume recover --shards $SHARDS --insecure --accept-loss",
	}
	accepted := cmd.Flags().Bool("accept-loss", false, "confirm that data may be given up")
	return shardVerb(cmd, func(ctx context.Context, c *connection, _ []string) (summary recoverSummary, err error) {
		if !*accepted {
			return summary, errors.New("this gives up data for good: add --accept-loss if you mean it")
		}
		if err := c.refuseAliases(ctx); err != nil {
			return summary, err
		}
		health, err := c.survey(ctx, toName)
		if err != nil {
			return summary, err
		}
		for i, shard := range health.Shards {
			// It may only be restarting, and hold what would be given up.
			if shard.State == shardset.Unreachable && c.config.Addresses[i] != "" {
				return summary, fmt.Errorf("%s: bring it back, or leave its address empty to give it up", describe(shard))
			}
		}
		loss, err := volume.Recover(ctx, c.set, volume.Options{AcceptLoss: true, Patience: c.timeout, Log: c.writerLog})
		summary.add(loss.Ranges)
		summary.Uncertain = loss.Uncertain
		return summary, err
	})
}

type recoverSummary struct{ lossSummary }

func (s recoverSummary) String() string {
	return "Recovered. Run 'ecvolume status', and repair any shard that is behind." + s.describe("give errors until they are written again")
}
