package cli

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ecvolume/ecvolume/internal/base/program"
	"github.com/ecvolume/ecvolume/internal/base/size"
	"github.com/ecvolume/ecvolume/internal/cli/image"
	"github.com/ecvolume/ecvolume/internal/cli/progress"
	"github.com/ecvolume/ecvolume/internal/engine/volume"
)

type importOptions struct {
	cmd   *cobra.Command
	input image.Options
}

func importCommand() *cobra.Command {
	o := importOptions{cmd: &cobra.Command{
		Use:   "import --shards A,B,… FILE",
		Short: "Write a file to the start of the volume",
		Long: `Write FILE, or standard input for -, to the start of the volume, and flush it. The
rest of the volume is left as it is. Runs of zeroes take no space.

FILE is a raw disk image. A packed one (qcow2, VMDK, VHDX, gzip, xz, zip, tar and
the like) is refused with the command that unpacks it, and so is an empty one.

Import becomes the volume's writer, and fences any other. Before that it checks
that the input fits, for which it copies a pipe to $TMPDIR, unless --length says
how much is coming.`,
		Example: `  ecvolume import --shards $SHARDS --insecure disk.img
  zstdcat disk.img.zst | ecvolume import --shards $SHARDS --insecure --length 10Gi -`,
		Args: program.Arguments("FILE"),
	}}
	o.cmd.Flags().Var(&o.input.Length, "length", "import just this much of the input, and fail if it has less")
	o.cmd.Flags().BoolVar(&o.input.Raw, "raw", false, "store the input as it is, even if it is a packed image or an archive")
	return shardVerb(o.cmd, o.run)
}

type importSummary struct {
	Bytes int64 `json:"bytes"`
	// DataBytes leaves out the runs of zeroes.
	DataBytes int64 `json:"dataBytes"`
}

func (s importSummary) String() string {
	return fmt.Sprintf("Imported %s, of which %s is data.", size.Format(s.Bytes), size.Format(s.DataBytes))
}

func (o *importOptions) run(ctx context.Context, c *connection, args []string) (summary importSummary, err error) {
	input, err := image.Open(ctx, args[0], o.input)
	if err != nil {
		return summary, err
	}
	defer input.Close()
	health, err := c.survey(ctx, toWrite)
	if err != nil {
		return summary, err
	}
	if err := input.Fit(ctx, health.Capacity, o.cmd.ErrOrStderr()); err != nil || input.Length() == 0 {
		return summary, err
	}

	meter := progress.NewMeter(o.cmd.ErrOrStderr(), "Importing")
	defer meter.Close()
	err = c.withVolume(ctx, volume.Options{}, func(v *volume.Volume) error {
		if err := v.MarkHoldsData(ctx); err != nil {
			return err
		}
		if summary, err = program.Interruptible(ctx, func() (importSummary, error) { return copyIn(ctx, v, input, meter) }); err != nil {
			return fmt.Errorf("%w; the volume may hold part of the input", err)
		}
		return nil
	})
	return summary, err
}

func copyIn(ctx context.Context, v *volume.Volume, input *image.Source, meter *progress.Meter) (summary importSummary, err error) {
	// Everything before summary.Bytes is written or trimmed.
	trimUpTo := func(end int64) error {
		if end == summary.Bytes {
			return nil
		}
		return v.Trim(ctx, summary.Bytes, end-summary.Bytes)
	}
	buffer := make([]byte, image.ChunkSize)
	for offset := int64(0); offset < input.Length(); offset += image.ChunkSize {
		offset = input.SkipHole(offset)
		chunk := buffer[:min(image.ChunkSize, input.Length()-offset)]
		if err := input.Fill(chunk, offset); err != nil {
			return summary, err
		}
		// Shorter runs of zeroes would cost more in the map than they save.
		for at, data := range image.DataRuns(chunk, image.MaxGrain) {
			if err := trimUpTo(offset + at); err != nil {
				return summary, err
			}
			if err := v.Write(ctx, data, offset+at); err != nil {
				return summary, err
			}
			summary.Bytes = offset + at + int64(len(data))
			summary.DataBytes += int64(len(data))
		}
		meter.Update(offset+int64(len(chunk)), input.Length())
	}
	if err := trimUpTo(input.Length()); err != nil {
		return summary, err
	}
	summary.Bytes = input.Length()
	return summary, nil
}
