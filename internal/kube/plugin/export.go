package plugin

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ecvolume/ecvolume/internal/base/program"
	"github.com/ecvolume/ecvolume/internal/base/size"
	"github.com/ecvolume/ecvolume/internal/cli/image"
	"github.com/ecvolume/ecvolume/internal/cli/progress"
)

type exportOptions struct {
	*cluster
	length size.Flag
	output format
}

func exportCommand(c *cluster) *cobra.Command {
	o := exportOptions{cluster: c}
	cmd := &cobra.Command{
		Use:   "export VOLUME FILE",
		Short: "Copy a volume to an image file",
		Long: `Copy a volume to FILE, or to standard output for -. The file is sparse, and replaces
an existing one only when it is complete, keeping its owner and mode. A block device
that is mounted or in use is refused. The copy of a volume in use is no snapshot,
and export warns of that. It needs the same rights as import.`,
		Example:           "  kubectl ecvolume export data disk.img",
		Args:              program.Arguments("VOLUME", "FILE"),
		ValidArgsFunction: c.completeVolume,
		RunE:              o.run,
	}
	cmd.Flags().Var(&o.length, "length", "export just this much (default the whole volume)")
	o.output.addFlag(cmd)
	return cmd
}

func (o *exportOptions) run(cmd *cobra.Command, args []string) error {
	ctx := cmd.Context()
	if image.IsStdout(args[1]) {
		cmd.SetOut(cmd.ErrOrStderr()) // keeps the summary out of the data
	}
	volume, err := o.volume(ctx, args[0])
	if err != nil {
		return err
	}
	if err := requireFormatted(volume); err != nil {
		return err
	}
	user, err := o.userOf(ctx, volume)
	if err != nil {
		return err
	}
	if user != "" {
		cmd.PrintErrf("Warning: volume %s is in use by %s, so the copy may not be consistent.\n", volume.Name, user)
	}
	length := o.length.Bytes
	err = o.withRelay(ctx, volume, "", func(r *relay) error {
		if !o.length.Given {
			status, err := r.summary(ctx, nil, "status")
			if err != nil {
				return err
			}
			length = status.CapacityBytes
		}
		return receive(cmd, r, args[1], length)
	})
	if err != nil {
		return err
	}
	return show(cmd, o.output, relaySummary{Bytes: length}, fmt.Sprintf("Exported %s.\n", size.Format(length)))
}

func receive(cmd *cobra.Command, r *relay, path string, length int64) error {
	ctx, stop := context.WithCancelCause(cmd.Context())
	defer stop(nil)
	out, err := image.Create(ctx, path, length)
	if err != nil {
		return err
	}
	defer out.Close()
	d := &download{out: out, length: length, meter: progress.NewMeter(cmd.ErrOrStderr(), "Exporting"), fail: stop}
	defer d.meter.Close()
	err = r.run(ctx, nil, d, "export", fmt.Sprint("--length=", length), "-")
	switch {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case err != nil:
		return err
	case d.offset != length:
		return fmt.Errorf("the connection to pod %s broke after %d of %d bytes", r.pod.Name, d.offset, length)
	}
	return out.Finish()
}

// download is the reverse of upload.
type download struct {
	out            image.Sink
	offset, length int64
	meter          *progress.Meter
	fail           func(error)
}

func (d *download) Write(p []byte) (int, error) {
	if err := d.out.Put(p, d.offset); err != nil {
		d.fail(err)
	}
	d.offset += int64(len(p))
	d.meter.Update(d.offset, d.length)
	return len(p), nil
}
