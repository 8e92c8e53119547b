package csi

import (
	"context"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
)

// checkResizeByOwner refuses a size that only a copy's PVC can have asked for. The request does not say which PV it is for.
func (c *controller) checkResizeByOwner(ctx context.Context, volume *v1alpha1.ECVolume, requiredBytes int64) error {
	pvs, err := LivePVs(c.api)(ctx, client.ObjectKeyFromObject(volume))
	if err != nil {
		return apiStatus(err)
	}
	ownership := OwnershipOf(volume, pvs)
	if len(ownership.Copies) == 0 {
		return nil
	}
	if key, ok := ClaimOf(ownership.Owner); ok {
		claim := &corev1.PersistentVolumeClaim{}
		if err := c.api.Get(ctx, key, claim); client.IgnoreNotFound(err) != nil {
			return apiStatus(err)
		}
		// The resizer sees a size through, as the allocated one, even if the request changes meanwhile.
		if claim.Spec.VolumeName == ownership.Owner.Name &&
			(claim.Spec.Resources.Requests.Storage().Value() == requiredBytes || claim.Status.AllocatedResources.Storage().Value() == requiredBytes) {
			return nil
		}
	}
	return status.Error(codes.FailedPrecondition, ownership.Refusal())
}
