package plugin

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/base/program"
	"github.com/ecvolume/ecvolume/internal/base/size"
	"github.com/ecvolume/ecvolume/internal/cli/image"
	"github.com/ecvolume/ecvolume/internal/cli/progress"
	"github.com/ecvolume/ecvolume/internal/cli/summary"
)

type exportOptions struct {
	*cluster
	length     size.Flag
	acceptLoss bool
	snapshot   string
	output     format
}

func exportCommand(c *cluster) *cobra.Command {
	o := exportOptions{cluster: c}
	cmd := &cobra.Command{
		Use:   "export VOLUME FILE",
		Short: "Copy a volume to an image file",
		Long: `Copy a volume to FILE, or to standard output for -. The file is sparse, and replaces
an existing one only when it is complete, keeping its owner and mode. A block device
that is mounted or in use is refused. The copy of a volume in use is no snapshot,
and export warns of that. It needs the same rights as import.

With --accept-loss one shard is enough. It waits a minute for those that are down,
writes zeroes for what the rest cannot supply, and lists those ranges.`,
		Example:           "  kubectl ecvolume export data disk.img",
		Args:              program.Arguments("VOLUME", "FILE"),
		ValidArgsFunction: c.completeVolume,
		RunE:              o.run,
	}
	cmd.Flags().Var(&o.length, "length", "export just this much (default the whole volume)")
	cmd.Flags().BoolVar(&o.acceptLoss, "accept-loss", false, "write zeroes for what cannot be read, and list those ranges")
	cmd.Flags().StringVar(&o.snapshot, "snapshot", "", "export the snapshot with this `NAME`")
	o.output.addFlag(cmd)
	return cmd
}

func (o *exportOptions) run(cmd *cobra.Command, args []string) error {
	ctx := cmd.Context()
	if image.IsStdout(args[1]) {
		cmd.SetOut(cmd.ErrOrStderr()) // keeps the summary out of the data
	}
	volume, err := o.volumeOrClaim(ctx, args[0])
	if err != nil {
		return err
	}
	if err := o.check(cmd, volume); err != nil {
		return err
	}
	length := o.length.Bytes
	var loss *summary.Loss
	err = o.withRelay(ctx, volume, "", func(r *relay) (err error) {
		if !o.length.Given {
			if length, err = o.capacity(ctx, r); err != nil {
				return err
			}
		}
		loss, err = o.receive(cmd, r, args[1], length)
		return err
	})
	if err != nil {
		return err
	}
	text := fmt.Sprintf("Exported %s.", size.Format(length))
	if loss != nil {
		text += loss.Describe("is", "were written as zeroes")
	}
	return show(cmd, o.output, exported{length, loss}, text+"\n")
}

// check also gives a VolumeSnapshot's name as the shards know it.
func (o *exportOptions) check(cmd *cobra.Command, volume *v1alpha1.ECVolume) error {
	if err := requireFormatted(volume); err != nil {
		return err
	}
	if cmd.Flags().Changed("snapshot") {
		snapshot, err := o.snapshotOf(cmd.Context(), volume, o.snapshot)
		if err == nil {
			o.snapshot = snapshot.Name
		}
		return err
	}
	if err := requireFilled(volume); err != nil && !o.acceptLoss {
		return err
	}
	user, err := o.userOf(cmd.Context(), volume)
	if user != "" {
		cmd.PrintErrf("Warning: volume %s is in use by %s, so the copy may not be consistent.\n", volume.Name, user)
	}
	return err
}

// capacity asks the shards: a volume takes up a raised one only when it is next attached.
func (o *exportOptions) capacity(ctx context.Context, r *relay) (int64, error) {
	if o.snapshot == "" {
		status, err := summaryOf[relaySummary](ctx, r, nil, "status")
		return status.CapacityBytes, err
	}
	list, err := summaryOf[struct {
		Snapshots []summary.Snapshot `json:"snapshots"`
	}](ctx, r, nil, "snapshot", "list")
	for _, snapshot := range list.Snapshots {
		if snapshot.Name == o.snapshot {
			return snapshot.CapacityBytes, nil
		}
	}
	return 0, cmp.Or(err, fmt.Errorf("the shards have no snapshot %s", o.snapshot))
}

type exported struct {
	Bytes int64 `json:"bytes"`
	*summary.Loss
}

// receive returns the loss, if one was accepted.
func (o *exportOptions) receive(cmd *cobra.Command, r *relay, path string, length int64) (loss *summary.Loss, err error) {
	ctx, stop := context.WithCancelCause(cmd.Context())
	defer stop(nil)
	out, err := image.Create(ctx, path, length)
	if err != nil {
		return nil, err
	}
	defer out.Close()
	d := &download{out: out, length: length, meter: progress.NewMeter(cmd.ErrOrStderr(), "Exporting"), fail: stop}
	defer d.meter.Close()
	verb := []string{"export", fmt.Sprint("--length=", length), "-"}
	if o.snapshot != "" {
		verb = append(verb, "--snapshot="+o.snapshot)
	}
	if o.acceptLoss {
		verb = append(verb, "--accept-loss", "--output=json")
	}
	stderr, err := r.run(ctx, nil, d, verb...)
	switch {
	case ctx.Err() != nil:
		return nil, context.Cause(ctx)
	case err != nil:
		return nil, err
	case d.offset != length:
		return nil, fmt.Errorf("the connection to pod %s broke after %d of %d bytes", r.pod.Name, d.offset, length)
	case o.acceptLoss:
		// The summary is the last line beside the data. Without it, zeroes could pass for data.
		stderr, loss = strings.TrimSpace(stderr), &summary.Loss{}
		if err := json.Unmarshal([]byte(stderr[strings.LastIndexByte(stderr, '\n')+1:]), loss); err != nil {
			return nil, fmt.Errorf("the connection to pod %s broke before it said what is lost: %w", r.pod.Name, err)
		}
	}
	return loss, out.Finish()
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
