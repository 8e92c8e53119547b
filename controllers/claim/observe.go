package claim

import (
	"context"
	"slices"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/controllers/attachment"
	"github.com/ecvolume/ecvolume/internal/kube/csi"
)

// observer finds what belongs to an ECVolume.
type observer struct {
	cache client.Reader
	pvs   csi.PVFinder
}

func (o observer) observe(ctx context.Context, volume *v1alpha1.ECVolume) (observed, error) {
	seen, key := observed{volume: volume}, client.ObjectKeyFromObject(volume)
	attachments, err := attachment.List(ctx, o.cache, key)
	if err != nil {
		return seen, err
	}
	for i := range attachments {
		seen.attachedTo = attachments[i].Spec.NodeName
	}
	// An ECVolume's owner chooses its name and labels, so the name of a PV proves nothing. Its handle does.
	pvs, err := o.pvs(ctx, key)
	if err != nil {
		return seen, err
	}
	seen.ownership = csi.OwnershipOf(volume, pvs)
	seen.pv = seen.ownership.Owner
	var claim *corev1.PersistentVolumeClaim
	if csi.IsProvisioned(volume) {
		claim, err = o.claimOf(ctx, seen.pv)
	} else {
		claim, err = o.claim(ctx, key)
	}
	switch {
	case claim == nil:
	case seen.pv != nil && claim.Spec.VolumeName == seen.pv.Name, seen.pv == nil && claim.Spec.VolumeName == csi.PVName(volume):
		seen.claim = claim
	default:
		seen.nameTaken = true
	}
	return seen, err
}

// claimOf returns the PVC of the name that a PV refers to, or nil.
func (o observer) claimOf(ctx context.Context, pv *corev1.PersistentVolume) (*corev1.PersistentVolumeClaim, error) {
	if key, ok := csi.ClaimOf(pv); ok {
		return o.claim(ctx, key)
	}
	return nil, nil
}

func (o observer) claim(ctx context.Context, key client.ObjectKey) (*corev1.PersistentVolumeClaim, error) {
	claim := &corev1.PersistentVolumeClaim{}
	if err := o.cache.Get(ctx, key, claim); err != nil {
		return nil, client.IgnoreNotFound(err)
	}
	return claim, nil
}

// takenSnapshot names one of the ECSnapshots that a volume's shards have, or may have.
func takenSnapshot(ctx context.Context, reader client.Reader, volume *v1alpha1.ECVolume) (string, error) {
	var snapshots v1alpha1.ECSnapshotList
	err := reader.List(ctx, &snapshots, client.InNamespace(volume.Namespace))
	for i := range snapshots.Items {
		snapshot, id := &snapshots.Items[i], volume.Status.VolumeID
		if snapshot.Spec.Volume == volume.Name && (id != "" && snapshot.Status.VolumeID == id || slices.Contains(volume.Status.Snapshots, snapshot.Name)) {
			return snapshot.Name, nil
		}
	}
	return "", err
}
