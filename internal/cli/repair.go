package cli

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ecvolume/ecvolume/internal/base/program"
	"github.com/ecvolume/ecvolume/internal/base/size"
	"github.com/ecvolume/ecvolume/internal/cli/progress"
	"github.com/ecvolume/ecvolume/internal/engine/repair"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

type repairOptions struct {
	cmd             *cobra.Command
	index, previous repeated
	indexes         []int // as parsed
	bandwidth       size.Flag
}

func repairCommand() *cobra.Command {
	o := repairOptions{cmd: &cobra.Command{
		Use:   "repair --shards A,B,… --index I[,J…]",
		Short: "Rebuild a lost shard, or catch up one that is behind",
		Long: `Rebuild shards from the others, while the volume stays in use. In --shards, the
address at each index is a blank shard that replaces the lost one, or a shard
that is behind. An interrupted repair resumes when it is run again. Two shards
cost less traffic when they are repaired together. It runs at niceness 10, and a
shard that is busy with the volume's user sends it at most 40Mi a second.

To move a shard that still works, name its old address with --previous. It is
copied, and keeps its place until the copy is complete.`,
		Example: `  ecvolume repair --shards $SHARDS --insecure --index 2
  ecvolume repair --shards $SHARDS --insecure --index 2 --previous 2=10.0.0.7:7420`,
	}}
	flags := o.cmd.Flags()
	flags.Var(&o.index, "index", "the `INDEXES` of the shards to rebuild, counted from 0")
	flags.Var(&o.previous, "previous", "`INDEX=ADDRESS` of each outgoing shard")
	addBandwidthFlag(o.cmd, &o.bandwidth)
	program.Require(o.cmd, "index")
	return shardVerb(o.cmd, o.run)
}

func addBandwidthFlag(cmd *cobra.Command, bandwidth *size.Flag) {
	cmd.Flags().Var(bandwidth, "max-bandwidth", "read at most this much from the shards each second (default no limit)")
}

type repairSummary struct{ repair.Report }

func (s repairSummary) String() string {
	if s.RebuiltBytes == 0 {
		return "Repaired. No data was missing."
	}
	return fmt.Sprintf("Rebuilt %s by reading %s. Reed-Solomon would have read %s.",
		size.Format(s.RebuiltBytes), size.Format(s.ReadBytes), size.Format(s.ReedSolomonBytes))
}

func (o *repairOptions) parseIndexes(n int) error {
	for _, item := range o.index.items() {
		index, err := strconv.Atoi(item)
		if err != nil || index < 0 || index >= n {
			return fmt.Errorf("--index %s is not between 0 and %d", item, n-1)
		}
		if slices.Contains(o.indexes, index) {
			return fmt.Errorf("--index names %d twice", index)
		}
		o.indexes = append(o.indexes, index)
	}
	if len(o.indexes) == 0 {
		return errors.New("--index names no shard")
	}
	return nil
}

func (o *repairOptions) run(ctx context.Context, c *connection, _ []string) (summary repairSummary, err error) {
	if err := o.parseIndexes(len(c.config.Addresses)); err != nil {
		return summary, err
	}
	if err := c.refuseAliases(ctx); err != nil {
		return summary, err
	}
	meter := progress.NewMeter(o.cmd.ErrOrStderr(), "Repairing")
	defer meter.Close()
	opts := repair.Options{
		Indexes: o.indexes, MaxBandwidth: o.bandwidth.Bytes, Patience: c.timeout, Log: c.log,
		Progress: func(r repair.Report) { meter.Update(r.RebuiltBytes, r.TotalBytes) },
	}
	needed := toRead
	if len(o.previous) > 0 {
		if opts.Previous, err = o.dialPrevious(c.config); err != nil {
			return summary, fmt.Errorf("--previous: %w", err)
		}
		defer func() { _ = opts.Previous.Close() }()
		needed = toName // the outgoing shards count too
	}
	if _, err := c.survey(ctx, needed); err != nil {
		return summary, err
	}
	summary.Report, err = repair.Run(ctx, c.set, opts)
	return summary, err
}

func (o *repairOptions) dialPrevious(config shardset.Config) (*shardset.Set, error) {
	addresses := make([]string, len(config.Addresses))
	for _, entry := range o.previous.items() {
		number, address, _ := strings.Cut(entry, "=")
		index, err := strconv.Atoi(number)
		switch {
		case err != nil || address == "":
			return nil, fmt.Errorf("%q is not INDEX=HOST:PORT", entry)
		case !slices.Contains(o.indexes, index):
			return nil, fmt.Errorf("shard %d is not named by --index", index)
		case addresses[index] != "":
			return nil, fmt.Errorf("shard %d is named twice", index)
		case slices.Contains(config.Addresses, address):
			return nil, errors.New("an outgoing shard's address is also in --shards, which takes its replacement's")
		}
		addresses[index] = address
	}
	config.Addresses = addresses
	return shardset.Dial(config)
}
