package plugin

import (
	"context"
	"fmt"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/kube/csi"
)

// volumeOrClaim returns the ECVolume with a name, or else the one behind the PVC with that name.
func (c *cluster) volumeOrClaim(ctx context.Context, name string) (*v1alpha1.ECVolume, error) {
	volume, err := c.volume(ctx, name)
	if !apierrors.IsNotFound(err) {
		return volume, err
	}
	claim, pv := &corev1.PersistentVolumeClaim{}, &corev1.PersistentVolume{}
	if err := c.Get(ctx, client.ObjectKey{Namespace: c.namespace, Name: name}, claim); apierrors.IsNotFound(err) {
		return nil, fmt.Errorf("namespace %s has no ECVolume or PVC named %s", c.namespace, name)
	} else if err != nil {
		return nil, err
	}
	if claim.Spec.VolumeName == "" {
		return nil, fmt.Errorf("PVC %s is not bound", name)
	}
	// Not every user may read PVs, and a provisioned volume has its PV's name.
	key := client.ObjectKey{Namespace: c.namespace, Name: claim.Spec.VolumeName}
	if c.Get(ctx, client.ObjectKey{Name: key.Name}, pv) == nil {
		key, _ = csi.VolumeOf(pv)
	}
	if key.Namespace != c.namespace {
		return nil, fmt.Errorf("PVC %s has no ECVolume in this namespace", name)
	}
	return c.volume(ctx, key.Name)
}

// requireFilled refuses a volume that looks empty only because its copy has not begun.
func requireFilled(volume *v1alpha1.ECVolume) error {
	if csi.AwaitsCopy(volume) {
		return fmt.Errorf("volume %s is not a whole copy of its source yet: see 'kubectl ecvolume status %[1]s'", volume.Name)
	}
	return nil
}
