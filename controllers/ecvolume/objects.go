package ecvolume

import (
	"context"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
)

// objects are those that carry a volume's labels. They are the cache's own: copy one before changing it.
type objects struct {
	claims  corev1.PersistentVolumeClaimList
	pods    corev1.PodList
	jobs    batchv1.JobList
	secrets corev1.SecretList
	budgets policyv1.PodDisruptionBudgetList
	// snapshots name the volume in their spec.
	snapshots v1alpha1.ECSnapshotList
}

func (o *objects) list(ctx context.Context, cache client.Reader, volume types.NamespacedName) error {
	for _, list := range []client.ObjectList{&o.claims, &o.pods, &o.jobs, &o.secrets, &o.budgets, &o.snapshots} {
		if err := cache.List(ctx, list, client.MatchingFields{volumeField: volume.String()}, client.UnsafeDisableDeepCopy); err != nil {
			return err
		}
	}
	return nil
}

type objectPointer[T any] interface {
	*T
	client.Object
}

// named returns the item with a name, or nil.
func named[T any, P objectPointer[T]](items []T, name string) P {
	for i := range items {
		if item := P(&items[i]); item.GetName() == name {
			return item
		}
	}
	return nil
}
