package csi

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"github.com/go-logr/logr"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/wait"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

const (
	// One call waits deletionPatience for the shards' PVCs, which is within the provisioner's timeout.
	deletionPatience = 7 * time.Second
	deletionPoll     = 500 * time.Millisecond
	// stuckClaimAge is when a deleted PVC no longer holds up the PV. One on a dead node may never go.
	stuckClaimAge = 2 * time.Minute
)

// DeleteVolume deletes the ECVolume with its shards. Its finalizers see to it that this waits for a detach,
// and for its last snapshot to be deleted.
//
// The request does not say which PV it is for. So the volume goes only when all its PVs ask for that, and until
// then a success removes just the PV that asks.
func (c *controller) DeleteVolume(ctx context.Context, request *spec.DeleteVolumeRequest) (*spec.DeleteVolumeResponse, error) {
	done := &spec.DeleteVolumeResponse{}
	volume, err := c.volume(ctx, request.GetVolumeId())
	if status.Code(err) == codes.NotFound {
		if key, ok := parseHandle(request.GetVolumeId()); ok {
			return done, c.awaitShardClaims(ctx, key, nil)
		}
		return done, nil
	}
	if err != nil {
		return nil, err
	}
	key := client.ObjectKeyFromObject(volume)
	pvs, err := LivePVs(c.api)(ctx, key)
	if err != nil {
		return nil, apiStatus(err)
	}
	keepers := slices.DeleteFunc(slices.Clone(pvs), asksForDeletion)
	switch asked := len(keepers) < len(pvs); {
	case asked && (len(keepers) > 0 || !IsProvisioned(volume)):
		logr.FromContextOrDiscard(ctx).Info("Letting a PV go and keeping its volume, which is declared or has another PV")
		return done, nil
	case !IsProvisioned(volume):
		return nil, status.Errorf(codes.FailedPrecondition, "ECVolume %s was not made for a claim, so only its owner deletes it", volume.Name)
	case len(keepers) > 0:
		return nil, status.Errorf(codes.FailedPrecondition, "PV %s still has the volume", keepers[0].Name)
	}
	patch := client.MergeFromWithOptions(volume.DeepCopy(), client.MergeFromWithOptimisticLock{})
	volume.Spec.DeletionPolicy = v1alpha1.DeletionPolicyDelete
	if err = c.api.Patch(ctx, volume, patch); err == nil {
		err = c.api.Delete(ctx, volume, client.Preconditions{UID: &volume.UID})
	}
	if client.IgnoreNotFound(err) != nil {
		return nil, apiStatus(err)
	}
	var snapshots v1alpha1.ECSnapshotList
	if err := c.api.List(ctx, &snapshots, client.InNamespace(key.Namespace)); err != nil {
		return nil, apiStatus(err)
	}
	if slices.ContainsFunc(snapshots.Items, func(s v1alpha1.ECSnapshot) bool { return s.Spec.Volume == key.Name }) {
		return done, nil
	}
	return done, c.awaitShardClaims(ctx, key, cmp.Or(volume.DeletionTimestamp, new(metav1.Now())))
}

// asksForDeletion is the provisioner's condition for calling DeleteVolume.
func asksForDeletion(pv corev1.PersistentVolume) bool {
	return pv.Status.Phase == corev1.VolumeReleased && pv.Spec.PersistentVolumeReclaimPolicy == corev1.PersistentVolumeReclaimDelete
}

// awaitShardClaims keeps the PV until the shards' PVCs have gone, so that its absence means that the namespace has its
// quota back. volumeDeleted is nil if there is no ECVolume left to delete more of them.
func (c *controller) awaitShardClaims(ctx context.Context, volume client.ObjectKey, volumeDeleted *metav1.Time) error {
	var left []string
	err := wait.PollUntilContextTimeout(ctx, deletionPoll, deletionPatience, true, func(ctx context.Context) (bool, error) {
		var claims corev1.PersistentVolumeClaimList
		if err := c.api.List(ctx, &claims, client.InNamespace(volume.Namespace), client.MatchingLabels{
			names.ManagedByLabel: names.ManagedBy, names.ComponentLabel: names.ShardComponent, names.VolumeLabel: volume.Name,
		}); err != nil {
			return false, err
		}
		left = nil
		for _, claim := range claims.Items {
			if since := cmp.Or(claim.DeletionTimestamp, volumeDeleted); since != nil && time.Since(since.Time) < stuckClaimAge {
				left = append(left, claim.Name)
			}
		}
		return len(left) == 0, nil
	})
	if len(left) > 0 {
		return status.Errorf(codes.Unavailable, "the volume is being deleted, and waits for its shards' PVCs to go: %s", strings.Join(left, ", "))
	}
	return apiStatus(err)
}
