package plugin

import (
	"bytes"
	"encoding/json"
	"fmt"
	"slices"

	"github.com/spf13/cobra"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/base/program"
)

// listedBackup is the part of ecvolume's listing that the plugin uses.
type listedBackup struct {
	ID            string `json:"id"`
	VolumeID      string `json:"volumeID"`
	State         string `json:"state"`
	CapacityBytes int64  `json:"capacityBytes"`
	Problem       string `json:"problem"`
}

func restoreCommand(c *cluster) *cobra.Command {
	var (
		from  = bucket{cluster: c}
		into  newVolume
		block bool
	)
	cmd := &cobra.Command{
		Use: "restore BACKUP NEW --n N --k K", Short: "Restore a backup into a new volume",
		Long: `Make the ECVolume and PVC NEW from a backup, and wait until it is whole. It needs only
the store's Secret. BACKUP is the snapshot's name, as 'backup list' shows it. To give a
StatefulSet its data back, name NEW as its PVC, and apply the StatefulSet afterwards.`,
		Example: "  kubectl ecvolume restore monday data-postgres-0 --n 6 --k 4",
		Args:    program.Arguments("BACKUP", "NEW"),
	}
	from.addFlags(cmd)
	into.addFlags(cmd)
	cmd.Flags().BoolVar(&block, "block", false, "give the PVC volumeMode: Block")
	program.Require(cmd, "n", "k")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		backup, err := from.find(cmd, args[0])
		if err != nil {
			return err
		}
		spec := v1alpha1.ECVolumeSpec{
			Capacity: *resource.NewQuantity(backup.CapacityBytes, resource.BinarySI),
			Source: &v1alpha1.Source{Backup: &v1alpha1.BackupSource{
				Store: v1alpha1.StoreName(from.secret), Snapshot: args[0], VolumeID: backup.VolumeID, ID: backup.ID,
			}},
		}
		if block {
			spec.Claim.VolumeMode = corev1.PersistentVolumeBlock
		}
		return into.create(cmd, c, args[1], spec)
	}
	return cmd
}

// find returns the one complete backup with a name.
func (b *bucket) find(cmd *cobra.Command, name string) (none listedBackup, _ error) {
	var (
		stdout bytes.Buffer
		list   struct {
			Backups []listedBackup `json:"backups"`
		}
	)
	if err := b.run(cmd, &stdout, "list", []string{name}, "--output=json"); err != nil {
		return none, err
	}
	if err := json.Unmarshal(stdout.Bytes(), &list); err != nil {
		return none, fmt.Errorf("the connection to the pod broke: %w", err)
	}
	switch complete := slices.DeleteFunc(list.Backups, func(l listedBackup) bool { return l.State != "Complete" }); {
	case len(complete) == 0:
		return none, fmt.Errorf("the store has no complete backup named %s: see 'kubectl ecvolume backup list'", name)
	case len(complete) > 1:
		return none, fmt.Errorf("%d backups are named %s: choose with --source-volume or --id, which 'kubectl ecvolume backup list' shows", len(complete), name)
	case complete[0].Problem != "":
		return none, fmt.Errorf("the backup cannot be read: %s", complete[0].Problem)
	default:
		return complete[0], nil
	}
}
