package csi

import (
	"context"
	"strings"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
)

// AwaitsCopy reports whether a volume has a source, and is not known to be a whole copy of it.
func AwaitsCopy(volume *v1alpha1.ECVolume) bool {
	return volume.Spec.Source != nil && !meta.IsStatusConditionTrue(volume.Status.Conditions, v1alpha1.ConditionFilled)
}

// sourceFor names the ECSnapshot that a new volume copies. That of a clone is taken for it.
func sourceFor(name string, content *spec.VolumeContentSource) *v1alpha1.Source {
	switch {
	case content.GetSnapshot() != nil:
		_, snapshot, _ := strings.Cut(content.GetSnapshot().GetSnapshotId(), "/")
		return &v1alpha1.Source{Snapshot: snapshot}
	case content.GetVolume() != nil:
		return &v1alpha1.Source{Snapshot: "clone-" + name}
	}
	return nil
}

// prepareSource sees to it that the source's snapshot is there and fits. So a bound clone has none of its source's later writes.
func (c *controller) prepareSource(ctx context.Context, wanted *v1alpha1.ECVolume, content *spec.VolumeContentSource) error {
	if wanted.Spec.Source == nil {
		return nil
	}
	if content.GetVolume() != nil {
		source, err := c.volume(ctx, content.GetVolume().GetVolumeId())
		if err != nil {
			return err
		}
		if err := checkSource(source, source.Status.Capacity, wanted); err != nil {
			return err
		}
		// Nothing would delete the snapshot of a clone that is refused.
		if err := c.api.Create(ctx, wanted.DeepCopy(), client.DryRunAll); err != nil {
			return apiStatus(err)
		}
		_, err = c.takeSnapshot(ctx, source, metav1.ObjectMeta{Name: wanted.Spec.Source.Snapshot})
		return err
	}
	snapshot, err := c.snapshot(ctx, content.GetSnapshot().GetSnapshotId())
	if err != nil {
		return err
	}
	if !isTaken(snapshot) {
		return status.Errorf(codes.NotFound, "ECSnapshot %s is not taken yet, or is being deleted", snapshot.Name)
	}
	return checkSource(snapshot, snapshot.Status.Capacity, wanted)
}

func checkSource(source client.Object, capacity *resource.Quantity, wanted *v1alpha1.ECVolume) error {
	if capacity != nil && capacity.Cmp(wanted.Spec.Capacity) > 0 {
		return status.Errorf(codes.OutOfRange, "the source has %s: ask for that much or more", capacity)
	}
	return sameNamespace(source.GetNamespace(), wanted.Namespace)
}

// handOverSnapshot makes a clone the owner of the snapshot that was taken for it. The operator deletes that after the copy.
func (c *controller) handOverSnapshot(ctx context.Context, clone *v1alpha1.ECVolume) error {
	snapshot := &v1alpha1.ECSnapshot{}
	err := c.api.Get(ctx, client.ObjectKey{Namespace: clone.Namespace, Name: clone.Spec.Source.Snapshot}, snapshot)
	patch := client.MergeFrom(snapshot.DeepCopy())
	if err == nil {
		err = controllerutil.SetControllerReference(clone, snapshot, c.api.Scheme(), controllerutil.WithBlockOwnerDeletion(false))
	}
	if err == nil {
		err = c.api.Patch(ctx, snapshot, patch)
	}
	if client.IgnoreNotFound(err) != nil {
		// The ECVolume exists, so the provisioner must not give up.
		return status.Error(codes.Unavailable, err.Error())
	}
	return nil
}
