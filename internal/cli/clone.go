package cli

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/ecvolume/ecvolume/internal/base/program"
	"github.com/ecvolume/ecvolume/internal/base/size"
	"github.com/ecvolume/ecvolume/internal/cli/progress"
	"github.com/ecvolume/ecvolume/internal/engine/volume"
)

type cloneOptions struct {
	source, into target
	output       output
	snapshot     string
	growTo       size.Flag
}

func cloneCommand() *cobra.Command {
	var o cloneOptions
	cmd := &cobra.Command{
		Use:   "clone --from-shards A,B,… --snapshot NAME --shards C,D,…",
		Short: "Copy a snapshot into another volume",
		Long: `Copy a snapshot into a formatted, empty volume, which may be larger and have another
code. Holes are not copied. The source needs k shards, and its writer goes on.

The new volume cannot be opened until the copy is whole. A clone that was killed goes
on where it was when it is run again. --insecure and --timeout are for both volumes.`,
		Example: `  ecvolume format --shards $NEW --insecure --k 10 --capacity 20Gi
  ecvolume clone --from-shards $SHARDS --snapshot monday --shards $NEW --insecure`,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return summarize(cmd, &o.output, func() (cloneSummary, error) { return o.run(cmd) })
		},
	}
	o.into.addFlags(cmd)
	o.output.addFlags(cmd)
	addGrowFlag(cmd, &o.growTo)
	var unprefixed cobra.Command
	o.source.addFlags(&unprefixed)
	for _, name := range []string{"shards", "shards-file", "volume-id", "tls-ca", "tls-cert", "tls-key"} {
		flag := unprefixed.Flags().Lookup(name)
		placeholder, _ := pflag.UnquoteUsage(flag)
		cmd.Flags().Var(flag.Value, "from-"+name, fmt.Sprintf("the source's `%s` for --%s", placeholder, name))
	}
	cmd.Flags().StringVar(&o.snapshot, "snapshot", "", "the `NAME` of the source's snapshot")
	program.Require(cmd, "snapshot")
	return cmd
}

type cloneSummary struct {
	// CopiedBytes is what this run wrote.
	CopiedBytes int64 `json:"copiedBytes"`
}

func (s cloneSummary) String() string {
	return fmt.Sprintf("The clone is whole. This run copied %s.", size.Format(s.CopiedBytes))
}

func (o *cloneOptions) run(cmd *cobra.Command) (summary cloneSummary, err error) {
	o.source.insecure, o.source.timeout, o.source.verbose = o.into.insecure, o.into.timeout, o.into.verbose
	opened := false
	_, err = withShards(cmd, &o.source, func(ctx context.Context, source *connection) (none struct{}, _ error) {
		if _, err := source.survey(ctx, toRead); err != nil {
			return none, err
		}
		v, err := volume.Open(ctx, source.set, volume.Options{ReadOnly: true, MapLimit: readingMapLimit, Patience: source.timeout, Log: source.log})
		if err != nil {
			return none, err
		}
		defer func() { _ = v.Close(ctx) }()
		snapshot, err := v.At(o.snapshot)
		if opened = err == nil; opened {
			summary, err = withShards(cmd, &o.into, func(ctx context.Context, into *connection) (cloneSummary, error) {
				return cloneInto(ctx, into, snapshot, o.growTo.Bytes, progress.NewMeter(cmd.ErrOrStderr(), "Cloning"))
			})
		}
		return none, err
	})
	if err != nil && !opened {
		err = fmt.Errorf("the source, whose flags start with --from-: %w", err)
	}
	return summary, err
}

func cloneInto(ctx context.Context, into *connection, snapshot *volume.Image, growTo int64, meter *progress.Meter) (summary cloneSummary, err error) {
	defer meter.Close()
	err = into.copyInto(ctx, snapshot.Snapshot, growTo, func(target *copier) error {
		read := func(c *chunk) error { return snapshot.Read(ctx, c.data, c.offset) }
		write := func(c *chunk) error {
			mapped, err := snapshot.Allocated(ctx, c.offset, int64(len(c.data)))
			for i := 0; i < len(mapped) && err == nil; i++ {
				err = target.put(ctx, c.data[mapped[i].Offset-c.offset:][:mapped[i].Length], mapped[i].Offset)
			}
			summary.CopiedBytes = target.written
			meter.Update(c.offset+int64(len(c.data)), snapshot.Capacity)
			return err
		}
		for from := target.volume.Origin().Copied; from < snapshot.Capacity; {
			end, err := snapshot.Reach(ctx, from)
			if err == nil {
				err = readChunks(ctx, snapshot, from, end, read, write)
			}
			if from = end; err != nil {
				return err
			}
		}
		return nil
	})
	return summary, err
}
