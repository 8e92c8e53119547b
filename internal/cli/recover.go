package cli

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ecvolume/ecvolume/internal/base/size"
	"github.com/ecvolume/ecvolume/internal/cli/progress"
	"github.com/ecvolume/ecvolume/internal/cli/summary"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/internal/engine/volume"
)

type recoverOptions struct {
	cmd              *cobra.Command
	accepted, dryRun bool
	maxLoss          size.Flag
}

func recoverCommand() *cobra.Command {
	o := recoverOptions{cmd: &cobra.Command{
		Use:   "recover --shards A,B,… --accept-loss",
		Short: "Give up what cannot be read, so that the rest can be used again",
		Long: `Give up, for good, what the listed shards cannot supply. It is the last resort when
more than n-k shards were lost or behind at once. Put a blank shard in the place
of each lost one. Afterwards the lost ranges give errors until they are written
again, and everything else works. Snapshots stay, with errors where they lost pages.

A disk that is found later cannot undo this. Copy the shards' directories first,
or try 'ecvolume export --accept-loss', which changes nothing.

--dry-run shows the loss, and needs no blank shards: leave the lost ones' addresses
empty. It and --max-loss read all the data once, since only that finds damage. Both
count what an earlier recovery gave up and nothing has written since. --max-loss
cannot bound writes of which no trace is left, nor damage that comes after its check.`,
		Example: `  ecvolume recover --shards $SHARDS --insecure --dry-run
  ecvolume recover --shards $SHARDS --insecure --accept-loss --max-loss 64Mi`,
	}}
	flags := o.cmd.Flags()
	flags.BoolVar(&o.accepted, "accept-loss", false, "confirm that data may be given up")
	flags.BoolVar(&o.dryRun, "dry-run", false, "show what would be lost, and change nothing")
	flags.Var(&o.maxLoss, "max-loss", "refuse, before changing anything, if the volume or any snapshot would lose more than this (default no limit)")
	return shardVerb(o.cmd, o.run)
}

func (o *recoverOptions) run(ctx context.Context, c *connection, _ []string) (result recoverSummary, err error) {
	if !o.accepted && !o.dryRun {
		return result, errors.New("this gives up data for good: add --accept-loss if you mean it, or --dry-run to see how much")
	}
	if err := c.refuseAliases(ctx); err != nil {
		return result, err
	}
	health, err := c.survey(ctx, toName)
	if err != nil {
		return result, err
	}
	for i, shard := range health.Shards {
		// It may only be restarting, and hold what would be given up.
		if shard.State == shardset.Unreachable && c.config.Addresses[i] != "" {
			return result, fmt.Errorf("%s: bring it back, or leave its address empty to give it up", describe(shard))
		}
	}
	if o.dryRun || o.maxLoss.Given {
		foreseen, err := o.foresee(ctx, c, health)
		if err != nil {
			return result, err
		}
		if o.dryRun {
			return recoverSummary{foreseen, true}, o.checkLimit(foreseen)
		}
		if err := o.checkLimit(foreseen); err != nil {
			return result, err
		}
	}
	loss, err := volume.Recover(ctx, c.set, volume.Options{AcceptLoss: true, Patience: c.timeout, Log: c.writerLog})
	result.Add(loss.Ranges)
	result.AddSnapshots(loss.Snapshots)
	result.Uncertain = loss.Uncertain
	return result, err
}

func (o *recoverOptions) checkLimit(loss summary.Loss) error {
	if o.maxLoss.Given {
		return loss.Within(o.maxLoss.Bytes)
	}
	return nil
}

// foresee finds what a recovery would give up. It reads the data, where a recovery has the shards verify their own
// blocks, because a shard that verifies also mends its marks.
func (o *recoverOptions) foresee(ctx context.Context, c *connection, health shardset.Health) (loss summary.Loss, err error) {
	meter := progress.NewMeter(o.cmd.ErrOrStderr(), "Reading")
	defer meter.Close()
	err = c.withVolume(ctx, volume.Options{ReadOnly: true, AcceptLoss: true}, func(v *volume.Volume) error {
		read := func(c *chunk) (err error) {
			c.lost, err = v.ReadSalvage(ctx, c.data, c.offset)
			return err
		}
		err := readChunks(ctx, present{v}, 0, v.Capacity(), read, func(c *chunk) error {
			loss.Add(wholePages(c.lost))
			meter.Update(c.offset, v.Capacity())
			return nil
		})
		if err == nil {
			var ofSnapshots map[string][]volume.Range
			ofSnapshots, err = foreseeSnapshots(ctx, v, loss.Lost)
			loss.AddSnapshots(ofSnapshots)
		}
		// A reader takes the word of a disk that has failed. A recovery cannot, since that makes no promise.
		loss.Uncertain = v.Stats().Uncertain || writable(health) < health.K
		return err
	})
	return loss, err
}

// wholePages widens ranges in place: a recovery gives up a page if any part of it is lost.
func wholePages(ranges []volume.Range) []volume.Range {
	const page = shardset.PageSize
	for i, r := range ranges {
		start := r.Offset / page * page
		ranges[i] = volume.Range{Offset: start, Length: (r.Offset+r.Length+page-1)/page*page - start}
	}
	return ranges
}

func writable(health shardset.Health) (n int) {
	for _, shard := range health.Shards {
		if (shard.State == shardset.Current || shard.State == shardset.Behind) && !shard.Failed {
			n++
		}
	}
	return n
}

type recoverSummary struct {
	summary.Loss
	dryRun bool
}

func (s recoverSummary) String() string {
	const fate = "give errors until they are written again"
	switch {
	case !s.dryRun:
		return "Recovered. Run 'ecvolume status', and repair any shard that is behind." + s.Describe("is", fate)
	case s.LostBytes == 0 && s.DamagedSnapshots == 0:
		return "Nothing was changed. A recovery would give up no range." + s.Describe("", "")
	}
	return "Nothing was changed." + s.Describe("would be", "would "+fate)
}
