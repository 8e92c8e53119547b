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
	"github.com/ecvolume/ecvolume/internal/engine/backup"
	"github.com/ecvolume/ecvolume/internal/engine/backup/store"
	"github.com/ecvolume/ecvolume/internal/engine/volume"
)

type restoreOptions struct {
	from   selection
	into   target
	output output
	growTo size.Flag
}

func restoreCommand() *cobra.Command {
	var o restoreOptions
	cmd := &cobra.Command{
		Use:   "restore --snapshot NAME --from URL (--shards A,B,… | FILE)",
		Short: "Restore a backup into a volume or to a file",
		Long: `Restore a backup into a formatted, empty volume, which may be larger and have another
code. It becomes the volume's writer and fences any other, once it has seen that the
volume is empty. The volume cannot be opened until it is whole. A restore that was
killed goes on where it was when it is run again.

Without shards it writes FILE, or standard output for -, as 'ecvolume export' does.`,
		Example: `  ecvolume restore --shards $SHARDS --insecure --snapshot monday --from file:///mnt/backups
  ecvolume restore --snapshot monday --from s3://bucket/prefix --key-file backup.key disk.img`,
		Args: func(cmd *cobra.Command, args []string) error {
			if toShards := len(o.into.lists) > 0 || o.into.listFile != ""; toShards == (len(args) > 0) || len(args) > 1 {
				return errors.New("give either --shards or one FILE")
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) > 0 && image.IsStdout(args[0]) {
				cmd.SetOut(cmd.ErrOrStderr()) // keeps the summary out of the data
			}
			return summarize(cmd, &o.output, func() (restoreSummary, error) {
				summary, err := o.run(cmd, args)
				return summary, advise(err)
			})
		},
	}
	o.from.addFlags(cmd)
	o.into.addFlags(cmd)
	o.output.addFlags(cmd)
	addGrowFlag(cmd, &o.growTo)
	cmd.MarkFlagsOneRequired("snapshot", "id")
	return cmd
}

type restoreSummary struct {
	backup.Info
	FetchedBytes int64 `json:"fetchedBytes"`
}

func (s restoreSummary) String() string {
	return fmt.Sprintf("Restored snapshot %s of volume %s: %s, of which %s is data.",
		s.Snapshot, s.Volume, size.Format(s.Capacity), size.Format(s.DataBytes))
}

func (o *restoreOptions) run(cmd *cobra.Command, args []string) (summary restoreSummary, err error) {
	repository, err := o.from.open(store.Options{})
	if err != nil {
		return summary, err
	}
	reader, err := repository.Open(cmd.Context(), o.from.Selector)
	if err != nil {
		return summary, err
	}
	meter := progress.NewMeter(cmd.ErrOrStderr(), "Restoring")
	defer meter.Close()
	if len(args) > 0 {
		err = restoreToFile(cmd.Context(), reader, args[0], meter)
	} else {
		_, err = withShards(cmd, &o.into, func(ctx context.Context, c *connection) (none struct{}, _ error) {
			return none, restoreToVolume(ctx, reader, c, o.growTo.Bytes, meter)
		})
	}
	return restoreSummary{reader.Info, reader.FetchedBytes()}, err
}

func restoreToFile(ctx context.Context, reader *backup.Reader, path string, meter *progress.Meter) error {
	out, err := image.Create(ctx, path, reader.Capacity)
	if err != nil {
		return err
	}
	defer out.Close()
	_, err = program.Interruptible(ctx, func() (none struct{}, _ error) {
		if err := reader.Copy(ctx, out.Put, meter.Update); err != nil {
			return none, err
		}
		return none, out.Finish()
	})
	return err
}

func restoreToVolume(ctx context.Context, reader *backup.Reader, c *connection, growTo int64, meter *progress.Meter) error {
	snapshot := volume.Snapshot{ID: volume.SnapshotID(reader.SnapshotID()), Capacity: reader.Capacity, HoldsData: reader.HoldsData}
	return c.copyInto(ctx, snapshot, growTo, func(into *copier) error {
		return reader.Resume(ctx, into.volume.Origin().Copied, func(p []byte, offset int64) error { return into.put(ctx, p, offset) }, meter.Update)
	})
}
