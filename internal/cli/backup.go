package cli

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ecvolume/ecvolume/internal/base/program"
	"github.com/ecvolume/ecvolume/internal/base/size"
	"github.com/ecvolume/ecvolume/internal/cli/progress"
	"github.com/ecvolume/ecvolume/internal/engine/backup"
	"github.com/ecvolume/ecvolume/internal/engine/backup/store"
	"github.com/ecvolume/ecvolume/internal/engine/volume"
)

type backupOptions struct {
	repository
	cmd      *cobra.Command
	snapshot string
	backup.Options
}

func backupCommand() *cobra.Command {
	o := backupOptions{cmd: &cobra.Command{
		Use:   "backup --shards A,B,… --snapshot NAME --to URL",
		Short: "Back up a snapshot, or list, verify and delete backups",
		Long: `Back up a snapshot to S3 or to a directory. It reads and sends only what differs from
the volume's last backup there. Any k healthy shards are enough, and it fences nobody.

Backing up a snapshot again replaces its backup, or what a killed one has left.

S3 is reached with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and where they are set
AWS_SESSION_TOKEN, AWS_ENDPOINT_URL, AWS_REGION and AWS_CA_BUNDLE.`,
		Example: `  ecvolume backup --shards $SHARDS --insecure --snapshot monday --to file:///mnt/backups
  ecvolume backup --shards $SHARDS --insecure --snapshot monday --to s3://bucket/prefix --key-file backup.key`,
		Args: cobra.NoArgs,
	}}
	o.cmd.Flags().StringVar(&o.snapshot, "snapshot", "", "`NAME` of the snapshot")
	o.cmd.Flags().BoolVar(&o.Full, "full", false, "send everything, and share nothing with earlier backups")
	o.cmd.Flags().BoolVar(&o.KeepEarlier, "keep-earlier", false, "do not replace a complete backup of the same snapshot")
	o.addFlags(o.cmd, "to")
	program.Require(o.cmd, "snapshot")
	o.cmd.AddCommand(backupListCommand(), backupVerifyCommand(), backupDeleteCommand(), backupPruneCommand())
	return shardVerb(o.cmd, o.run)
}

type backupSummary struct{ backup.Result }

func (s backupSummary) String() string {
	text := fmt.Sprintf("Backed up snapshot %s, with %s of data, as %s. It read %s and sent %s.",
		s.Snapshot, size.Format(s.DataBytes), s.ID, size.Format(s.ReadBytes), size.Format(s.SentBytes))
	if s.LostObjects > 0 {
		text += fmt.Sprintf("\n%d objects of the last backup are missing or damaged. This one does without them, but run 'ecvolume backup verify'.", s.LostObjects)
	}
	if s.Warning != "" {
		text += "\nAn earlier backup of the snapshot may be left: " + s.Warning
	}
	return text
}

func (o *backupOptions) run(ctx context.Context, c *connection, _ []string) (summary backupSummary, err error) {
	health, err := c.survey(ctx, toRead)
	if err != nil {
		return summary, err
	}
	err = c.withVolumeAndBuffers(ctx, volume.Options{ReadOnly: true, MapLimit: readingMapLimit}, func(v *volume.Volume) error {
		image, err := v.At(o.snapshot)
		if err != nil {
			return err
		}
		repository, err := o.open(store.Options{Create: true})
		if err != nil {
			return err
		}
		snapshot := backup.Snapshot{
			Volume: health.Volume.String(), Name: image.Name, ID: uint64(image.ID),
			Created: image.Created, Capacity: image.Capacity, HoldsData: image.HoldsData,
		}
		meter := progress.NewMeter(o.cmd.ErrOrStderr(), "Backing up")
		defer meter.Close()
		o.Progress = meter.Update
		summary.Result, err = repository.Backup(ctx, snapshot, backupSource{image}, o.Options)
		return err
	})
	return summary, advise(err)
}

type backupSource struct{ *volume.Image }

// ChangedSince need not tell which of the two snapshots is gone. If it is this one, reading it fails.
func (s backupSource) ChangedSince(ctx context.Context, id uint64, offset, length int64) ([]volume.Range, bool, error) {
	ranges, err := s.Image.ChangedSince(ctx, volume.SnapshotID(id), offset, length)
	if errors.Is(err, volume.ErrNoSnapshot) {
		return nil, false, nil
	}
	return ranges, true, err
}
