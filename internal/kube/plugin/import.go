package plugin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ecvolume/ecvolume/internal/base/program"
	"github.com/ecvolume/ecvolume/internal/base/size"
	"github.com/ecvolume/ecvolume/internal/cli/image"
	"github.com/ecvolume/ecvolume/internal/cli/progress"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

type importOptions struct {
	*cluster
	input  image.Options
	output format
}

func importCommand(c *cluster) *cobra.Command {
	o := importOptions{cluster: c}
	cmd := &cobra.Command{
		Use:   "import VOLUME FILE",
		Short: "Write an image file to the start of a volume",
		Long: `Write FILE, or standard input for -, over the start of a volume. It refuses a volume
that is in use. Start no pod that uses the volume until it has ended: that would
stop the import part-way.

FILE is a raw disk image. A packed one (qcow2, VMDK, VHDX, gzip, xz, zip, tar and the
like) is refused with the command that unpacks it, and so is an empty one.

The data passes through the API server to a temporary pod, so you need the right
to create pods and to exec in them.`,
		Example:           "  kubectl ecvolume import data disk.img",
		Args:              program.Arguments("VOLUME", "FILE"),
		ValidArgsFunction: c.completeVolume,
		RunE:              o.run,
	}
	cmd.Flags().Var(&o.input.Length, "length", "import just this much; without it a pipe is first copied to $TMPDIR")
	cmd.Flags().BoolVar(&o.input.Raw, "raw", false, "store the input as it is, even if it is a packed image or an archive")
	o.output.addFlag(cmd)
	return cmd
}

func (o *importOptions) run(cmd *cobra.Command, args []string) error {
	ctx := cmd.Context()
	input, err := image.Open(ctx, args[1], o.input)
	if err != nil {
		return err
	}
	defer input.Close()
	volume, err := o.volume(ctx, args[0])
	if err != nil {
		return err
	}
	if err := cmp.Or(requireFilled(volume), o.requireIdle(ctx, volume)); err != nil {
		return err
	}
	if volume.Status.Capacity == nil {
		return errors.New("the volume has no capacity yet")
	}
	if err := input.Fit(ctx, volume.Status.Capacity.Value(), cmd.ErrOrStderr()); err != nil {
		return err
	}

	var imported relaySummary
	err = o.withRelay(ctx, volume, names.ImportPod(volume.Name), func(r *relay) error {
		verb, err := o.relayedVerb(ctx, r, input.Length())
		if err != nil {
			return err
		}
		if err := o.prepare(ctx, r, input.Length()); err != nil {
			return err
		}
		meter := progress.NewMeter(cmd.ErrOrStderr(), "Importing")
		defer meter.Close()
		sending, stop := context.WithCancelCause(ctx)
		defer stop(nil)
		imported, err = summaryOf[relaySummary](sending, r, &upload{input: input, meter: meter, fail: stop}, verb...)
		if err != nil && sending.Err() != nil {
			return fmt.Errorf("%w; the volume may hold part of the input", context.Cause(sending))
		}
		return err
	})
	if err != nil {
		return err
	}
	return show(cmd, o.output, imported, fmt.Sprintf("Imported %s.\n", size.Format(imported.Bytes)))
}

// relayedVerb passes --raw on, unless the volume runs a release that has no such flag and stores anything.
func (o *importOptions) relayedVerb(ctx context.Context, r *relay, length int64) ([]string, error) {
	verb := []string{"import", fmt.Sprint("--length=", length), "-"}
	if !o.input.Raw {
		return verb, nil
	}
	var help strings.Builder
	_, err := r.run(ctx, nil, &help, "import", "--help")
	if strings.Contains(help.String(), "--raw") {
		verb = append(verb, "--raw")
	}
	return verb, err
}

// prepare is the last step before the volume's writer is fenced.
func (o *importOptions) prepare(ctx context.Context, r *relay, length int64) error {
	status, err := summaryOf[relaySummary](ctx, r, nil, "status")
	if err != nil {
		return err
	}
	if err := cmp.Or(o.requireIdle(ctx, r.target), o.requireNoWriterJob(ctx, r.target)); err != nil || length <= status.CapacityBytes {
		return err
	}
	// A volume takes up a raised capacity only when it is next attached.
	_, err = summaryOf[relaySummary](ctx, r, nil, "grow", fmt.Sprint("--capacity=", r.target.Status.Capacity.Value()))
	return err
}

// upload reads an image in order. The stream that it feeds only logs errors,
// so it reports them through fail.
type upload struct {
	input  *image.Source
	offset int64
	meter  *progress.Meter
	fail   func(error)
}

func (u *upload) Read(p []byte) (int, error) {
	if u.offset == u.input.Length() {
		return 0, io.EOF
	}
	p = p[:min(int64(len(p)), u.input.Length()-u.offset)]
	if err := u.input.Fill(p, u.offset); err != nil {
		u.fail(err)
		return 0, io.EOF
	}
	u.offset += int64(len(p))
	u.meter.Update(u.offset, u.input.Length())
	return len(p), nil
}
