package plugin

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/spf13/cobra"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/base/program"
	"github.com/ecvolume/ecvolume/internal/base/size"
)

func backupCommand(c *cluster) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "backup",
		Short: "Make, list, verify and delete backups",
		Long: `A backup goes by the name of its snapshot. All but create look into the bucket itself,
from a temporary pod, so you need the right to create pods and to exec in them.`,
		Args: cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error { return errors.New("expected create, list, verify or delete") },
	}
	cmd.AddCommand(backupCreateCommand(c),
		bucketCommand(c, "list", "List the backups in a store"),
		bucketCommand(c, "verify", "Read all that the backups need, and check it"),
		backupDeleteCommand(c))
	return cmd
}

func backupCreateCommand(c *cluster) *cobra.Command {
	var (
		output         format
		store          string
		full, existing bool
	)
	cmd := &cobra.Command{
		Use: "create VOLUME NAME", Short: "Take a snapshot and back it up",
		Long: `Take a snapshot, make an ECBackup of it, and wait until that is complete. VOLUME is the
name of an ECVolume or of its PVC. Keep the snapshot until the next backup is done: that
then reads only what has changed.`,
		Example: "  kubectl ecvolume backup create data monday",
		Args:    program.Arguments("VOLUME", "NAME"), ValidArgsFunction: c.completeVolume,
	}
	output.addFlag(cmd)
	addStoreFlag(cmd, &store)
	cmd.Flags().BoolVar(&full, "full", false, "send everything, and share nothing with earlier backups")
	cmd.Flags().BoolVar(&existing, "existing", false, "NAME is a snapshot that the volume has, so take none")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		volume, err := c.volumeOrClaim(cmd.Context(), args[0])
		if err != nil {
			return err
		}
		backup := &v1alpha1.ECBackup{
			ObjectMeta: metav1.ObjectMeta{Namespace: c.namespace, Name: args[1]},
			Spec:       v1alpha1.ECBackupSpec{Snapshot: args[1], Store: v1alpha1.StoreName(store), Full: full},
		}
		if err := c.Create(cmd.Context(), backup.DeepCopy(), client.DryRunAll); err != nil {
			return err
		}
		var snapshot *v1alpha1.ECSnapshot
		if existing {
			snapshot, err = c.objectOf(cmd, volume, args[1])
		} else {
			snapshot, err = c.takeSnapshot(cmd, args[0], args[1])
		}
		if err != nil {
			return err
		}
		backup.Spec.Snapshot = snapshot.Name
		if err := c.Create(cmd.Context(), backup); err != nil {
			return err
		}
		if err := c.awaitCondition(cmd, backup, &backup.Status.Conditions, v1alpha1.ConditionReady); err != nil {
			return err
		}
		return show(cmd, output, backup, fmt.Sprintf("Backed up snapshot %s, with %s of data. It sent %s.\n",
			snapshot.Name, size.Format(backup.Status.DataBytes), size.Format(backup.Status.SentBytes)))
	}
	return cmd
}

func bucketCommand(c *cluster, verb, short string) *cobra.Command {
	b := bucket{cluster: c}
	cmd := &cobra.Command{Use: verb + " [NAME]", Short: short, Example: "  kubectl ecvolume backup " + verb, Args: cobra.MaximumNArgs(1)}
	b.addFlags(cmd)
	output := cmd.Flags().StringP("output", "o", "text", "`FORMAT` of the result: text or json")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return b.run(cmd, cmd.OutOrStdout(), verb, args, "--output="+*output)
	}
	return cmd
}

func backupDeleteCommand(c *cluster) *cobra.Command {
	b := bucket{cluster: c}
	cmd := &cobra.Command{
		Use: "delete NAME", Short: "Delete a backup from its store",
		Long:    "Delete a backup from the bucket, finished or not, and then its ECBackup if it has one.\nNo other backup is harmed.",
		Example: "  kubectl ecvolume backup delete monday",
		Args:    program.Arguments("NAME"),
	}
	b.addFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := b.run(cmd, cmd.OutOrStdout(), "delete", args); err != nil {
			return err
		}
		var backups v1alpha1.ECBackupList
		err := c.List(cmd.Context(), &backups, client.InNamespace(c.namespace))
		for i := range backups.Items {
			backup := &backups.Items[i]
			if backup.Spec.Snapshot == args[0] && string(backup.Spec.Store) == b.secret &&
				cmp.Or(b.volumeID, backup.Status.VolumeID) == backup.Status.VolumeID && cmp.Or(b.id, backup.Status.ID) == backup.Status.ID {
				err = errors.Join(err, client.IgnoreNotFound(c.Delete(cmd.Context(), backup)))
			}
		}
		return err
	}
	return cmd
}
