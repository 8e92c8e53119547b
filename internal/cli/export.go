package cli

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ecvolume/ecvolume/internal/base/program"
	"github.com/ecvolume/ecvolume/internal/base/size"
	"github.com/ecvolume/ecvolume/internal/cli/image"
	"github.com/ecvolume/ecvolume/internal/cli/progress"
	"github.com/ecvolume/ecvolume/internal/cli/summary"
	"github.com/ecvolume/ecvolume/internal/engine/volume"
)

type exportOptions struct {
	cmd        *cobra.Command
	length     size.Flag
	snapshot   string
	acceptLoss bool
	salvage    *salvage // with acceptLoss
}

func exportCommand() *cobra.Command {
	o := exportOptions{cmd: &cobra.Command{
		Use:   "export --shards A,B,… [--snapshot NAME] [--length SIZE] FILE",
		Short: "Copy the volume, or a snapshot, to a file",
		Long: `Copy the volume to FILE, or to standard output for -. Any k healthy shards are
enough. Export changes nothing and fences nobody, so a volume that is being
written needs --snapshot for a copy as of one moment.

A regular file is sparse, and replaces an existing one only when it is complete.
It keeps that file's owner and mode. A block device that is mounted or in use is
refused.

With --accept-loss it waits --timeout for each listed shard that is down, and then
goes on without it and says so. Leave a shard's address empty to skip the wait.`,
		Example: `  ecvolume export --shards $SHARDS --insecure disk.img
  ecvolume export --shards $SHARDS --insecure - | zstd >disk.img.zst`,
		Args: program.Arguments("FILE"),
		PreRun: func(cmd *cobra.Command, args []string) {
			if image.IsStdout(args[0]) {
				cmd.SetOut(cmd.ErrOrStderr()) // keeps the summary out of the data
			}
		},
	}}
	o.cmd.Flags().StringVar(&o.snapshot, "snapshot", "", "export the snapshot with this `NAME`")
	o.cmd.Flags().Var(&o.length, "length", "export just this much (default the whole volume)")
	o.cmd.Flags().BoolVar(&o.acceptLoss, "accept-loss", false, "write zeroes for what cannot be read, and list those ranges")
	return shardVerb(o.cmd, o.run)
}

type exportSummary struct {
	Bytes            int64  `json:"bytes"`
	ChecksumFailures uint64 `json:"checksumFailures"`
	summary.Loss
	// LeftOut may be why ranges are lost.
	LeftOut []leftOutShard `json:"leftOutShards,omitempty"`
}

func (s exportSummary) String() string {
	text := fmt.Sprintf("Exported %s.", size.Format(s.Bytes))
	if s.ChecksumFailures > 0 {
		text += fmt.Sprintf("\n%d reads from shards failed their checksum: run 'ecvolume scrub'.", s.ChecksumFailures)
	}
	for _, shard := range s.LeftOut {
		text += "\n" + shard.String()
	}
	return text + s.Describe("is", "were written as zeroes")
}

func (o *exportOptions) run(ctx context.Context, c *connection, args []string) (summary exportSummary, err error) {
	if o.acceptLoss {
		o.salvage = &salvage{connection: c}
		defer func() { summary.LeftOut = o.salvage.shardsLeftOut() }()
		err = o.salvage.begin(ctx)
	} else {
		_, err = c.survey(ctx, toRead)
	}
	if err != nil {
		return summary, err
	}
	err = c.withVolume(ctx, volume.Options{ReadOnly: true, AcceptLoss: o.acceptLoss}, func(v *volume.Volume) error {
		source, length, err := o.choose(v)
		if err != nil {
			return err
		}
		if o.length.Given {
			if o.length.Bytes > length {
				return fmt.Errorf("--length is larger than the %s, which holds %s (%d bytes)", o.noun(), size.Format(length), length)
			}
			length = o.length.Bytes
		}
		out, err := image.Create(ctx, args[0], length)
		if err != nil {
			return err
		}
		defer out.Close()
		meter := progress.NewMeter(o.cmd.ErrOrStderr(), "Exporting")
		defer meter.Close()
		summary, err = program.Interruptible(ctx, func() (exportSummary, error) { return o.copyOut(ctx, source, out, length, meter) })
		stats := v.Stats()
		summary.ChecksumFailures, summary.Uncertain = stats.ChecksumFailures, stats.Uncertain
		return err
	})
	if errors.Is(err, volume.ErrLost) && !o.acceptLoss {
		err = fmt.Errorf("%w; --accept-loss exports the rest", err)
	}
	return summary, err
}

func (o *exportOptions) noun() string {
	if o.snapshot != "" {
		return "snapshot"
	}
	return "volume"
}

// choose takes an empty --snapshot for a mistake, and not for the volume.
func (o *exportOptions) choose(v *volume.Volume) (_ contents, capacity int64, _ error) {
	if !o.cmd.Flags().Changed("snapshot") {
		return present{v}, v.Capacity(), nil
	}
	snapshot, err := v.At(o.snapshot)
	if err != nil {
		return nil, 0, err
	}
	return snapshot, snapshot.Capacity, nil
}

func (o *exportOptions) copyOut(ctx context.Context, v contents, out image.Sink, length int64, meter *progress.Meter) (summary exportSummary, err error) {
	err = readChunks(ctx, v, 0, length, func(c *chunk) error { return o.read(ctx, v, c) }, func(c *chunk) error {
		summary.Add(c.lost)
		meter.Update(c.offset, length)
		return out.Put(c.data, c.offset)
	})
	if err == nil {
		err = out.Finish()
	}
	if err == nil {
		summary.Bytes = length
	}
	return summary, err
}

func (o *exportOptions) read(ctx context.Context, v contents, c *chunk) error {
	if !o.acceptLoss {
		return v.Read(ctx, c.data, c.offset)
	}
	return o.salvage.do(ctx, func() (err error) {
		c.lost, err = v.ReadSalvage(ctx, c.data, c.offset)
		return err
	})
}
