package plugin

import (
	"cmp"
	"fmt"

	"github.com/spf13/cobra"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/base/size"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

// newVolume is the flags that shape a volume with a source.
type newVolume struct {
	n, k, t  int32
	capacity size.Flag
	class    string
	dryRun   bool
	output   format
}

func (o *newVolume) addFlags(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.Int32Var(&o.n, "n", 0, "the number of shards")
	flags.Int32Var(&o.k, "k", 0, "the number of shards that suffice to read")
	flags.Int32Var(&o.t, "t", 0, "as in an ECVolume's spec; with --n, by default 2")
	flags.Var(&o.capacity, "capacity", "the new volume's, which is at least the source's")
	flags.StringVar(&o.class, "storage-class", "", "`NAME` of the class of the shards' PVCs")
	flags.BoolVar(&o.dryRun, "dry-run", false, "only print the ECVolume, to be edited and applied")
	cmd.MarkFlagsRequiredTogether("n", "k")
	o.output.addFlag(cmd)
}

// create makes an ECVolume of a spec and the flags, and waits for its copy.
func (o *newVolume) create(cmd *cobra.Command, c *cluster, name string, spec v1alpha1.ECVolumeSpec) error {
	if cmd.Flags().Changed("n") {
		spec.N, spec.BareN, spec.K, spec.T, spec.MinWriteShards = o.n, 0, o.k, 0, 0
	}
	if cmd.Flags().Changed("t") {
		spec.T = o.t
	}
	if o.capacity.Given {
		if o.capacity.Bytes < spec.Capacity.Value() {
			return fmt.Errorf("--capacity is less than the source's %s", &spec.Capacity)
		}
		spec.Capacity = *resource.NewQuantity(o.capacity.Bytes, resource.BinarySI)
	}
	if o.class != "" {
		spec.StorageClassName = &o.class
	}
	volume := &v1alpha1.ECVolume{ObjectMeta: metav1.ObjectMeta{Namespace: c.namespace, Name: name}, Spec: spec}
	if o.dryRun {
		volume.SetGroupVersionKind(v1alpha1.GroupVersion.WithKind("ECVolume"))
		return show(cmd, cmp.Or(o.output, "yaml"), volume, "")
	}
	switch err := c.Get(cmd.Context(), client.ObjectKeyFromObject(volume), &corev1.PersistentVolumeClaim{}); {
	case err == nil:
		return fmt.Errorf("the new volume's PVC would be %s, which exists: delete that, or choose another name", name)
	case client.IgnoreNotFound(err) != nil:
		return err
	}
	var retained corev1.PersistentVolumeClaimList
	if err := c.List(cmd.Context(), &retained, client.InNamespace(c.namespace), client.MatchingLabels{names.VolumeLabel: name}); err != nil {
		return err
	}
	if len(retained.Items) > 0 {
		return fmt.Errorf("the shards of a volume named %s exist: choose another name, or give up its data by deleting the PVCs labelled %s=%[1]s", name, names.VolumeLabel)
	}
	if err := c.Create(cmd.Context(), volume); err != nil {
		return err
	}
	if err := c.awaitCondition(cmd, volume, &volume.Status.Conditions, v1alpha1.ConditionFilled, v1alpha1.ConditionProvisioned); err != nil {
		return err
	}
	return show(cmd, o.output, volume, fmt.Sprintf("The copy is whole. Pods can mount PVC %s.\n", name))
}
