package plugin

import (
	"cmp"
	"context"

	"github.com/spf13/cobra"
	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/base/program"
)

func cloneCommand(c *cluster) *cobra.Command {
	var (
		o        newVolume
		snapshot string
	)
	cmd := &cobra.Command{
		Use: "clone VOLUME NEW", Short: "Copy a volume or its snapshot into a new volume",
		Long: `Make the ECVolume and PVC NEW, as a copy of a volume or of one of its snapshots. VOLUME is
the name of an ECVolume or of its PVC, and may be in use. NEW has its settings, but for
those that the flags change, so this is how to change a volume's code.`,
		Example: "  kubectl ecvolume clone data wider --n 14 --k 10",
		Args:    program.Arguments("VOLUME", "NEW"), ValidArgsFunction: c.completeVolume,
	}
	o.addFlags(cmd)
	cmd.Flags().StringVar(&snapshot, "snapshot", "", "copy the snapshot with this `NAME`, and not the volume as it is")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		source, err := c.volumeOrClaim(cmd.Context(), args[0])
		if err != nil {
			return err
		}
		spec := *source.Spec.DeepCopy()
		spec.Source, spec.DeletionPolicy = &v1alpha1.Source{Volume: source.Name}, ""
		spec.Capacity = *cmp.Or(source.Status.Capacity, &spec.Capacity)
		if cmd.Flags().Changed("snapshot") {
			found, err := c.objectOf(cmd, source, snapshot)
			if err != nil {
				return err
			}
			spec.Source = &v1alpha1.Source{Snapshot: found.Name}
		}
		if err := c.takeOverClaim(cmd.Context(), source, &spec.Claim); err != nil {
			return err
		}
		return o.create(cmd, c, args[1], spec)
	}
	return cmd
}

// takeOverClaim copies the modes of a provisioned volume's PVC, which its spec does not have.
func (c *cluster) takeOverClaim(ctx context.Context, source *v1alpha1.ECVolume, spec *v1alpha1.ClaimSpec) error {
	var claims corev1.PersistentVolumeClaimList
	err := c.List(ctx, &claims, client.InNamespace(source.Namespace))
	for i := range claims.Items {
		if claim := &claims.Items[i].Spec; claim.VolumeName == source.Name && claim.VolumeMode != nil {
			spec.VolumeMode, spec.AccessMode = *claim.VolumeMode, claim.AccessModes[0]
		}
	}
	return err
}
