package cli

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ecvolume/ecvolume/internal/base/program"
	"github.com/ecvolume/ecvolume/internal/base/size"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

type formatOptions struct {
	shardset.FormatOptions
	cmd      *cobra.Command
	capacity size.Flag
}

func formatCommand() *cobra.Command {
	var o formatOptions
	cmd := &cobra.Command{
		Use:   "format --shards A,B,… --k K [--t T] --capacity SIZE",
		Short: "Make a volume on blank shards",
		Long: `Make a volume on blank shards. n is the number of addresses, and all n must
answer. An interrupted format can be run again; a finished one is refused. It
warns of each shard whose disk is too small for its part of the capacity.`,
		Example: "  ecvolume format --shards $SHARDS --k 4 --t 2 --capacity 10Gi --insecure",
	}
	o.cmd = cmd
	flags := cmd.Flags()
	flags.IntVar(&o.K, "k", 0, "data blocks in a stripe; the volume survives the loss of any n-k shards")
	flags.IntVar(&o.T, "t", 2, "a higher t repairs with less traffic, and makes the smallest stripe larger")
	flags.Var(&o.capacity, "capacity", "the volume's size, from 1Mi to 16Ti")
	flags.IntVar(&o.SparePercent, "spare-percent", shardset.DefaultSparePercent, "room for overwritten data, from 10 to 100; more makes random writes faster")
	flags.IntVar(&o.MinWriteShards, "min-write-shards", 0, "writes wait while fewer shards than this are up (default k+1, or the nearest that is safe and spares one shard)")
	program.Require(cmd, "k", "capacity")
	return shardVerb(cmd, o.run)
}

func (o *formatOptions) run(ctx context.Context, c *connection, _ []string) (formatSummary, error) {
	if c.doubt != nil {
		return formatSummary{}, c.doubt
	}
	if err := c.refuseAliases(ctx); err != nil {
		return formatSummary{}, err
	}
	o.Capacity = o.capacity.Bytes
	// Shards started a moment ago may not be listening yet.
	retry := shardset.Retry{Patience: c.timeout, Log: c.log}
	if err := retry.Do(ctx, func() error { return c.set.Format(ctx, o.FormatOptions) }); err != nil {
		return formatSummary{}, err
	}
	health := c.set.Survey(ctx)
	summary := formatSummary{summarizeVolume(health), c.judgeDisks(health)}
	summary.warn(o.cmd)
	return summary, nil
}

type formatSummary struct {
	volumeSummary
	diskSummary
}

func (s formatSummary) String() string { return fmt.Sprintf("Formatted %s", s.volumeSummary) }
