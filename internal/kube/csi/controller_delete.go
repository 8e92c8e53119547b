package csi

import (
	"context"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
)

// DeleteVolume deletes the ECVolume with its shards. Its finalizers see to it that this waits for a detach.
func (c *controller) DeleteVolume(ctx context.Context, request *spec.DeleteVolumeRequest) (*spec.DeleteVolumeResponse, error) {
	volume, err := c.volume(ctx, request.GetVolumeId())
	switch {
	case status.Code(err) == codes.NotFound:
		return &spec.DeleteVolumeResponse{}, nil
	case err != nil:
		return nil, err
	case !IsProvisioned(volume):
		return nil, status.Errorf(codes.FailedPrecondition, "ECVolume %s was not made for a claim, so only its owner deletes it", volume.Name)
	}
	patch := client.MergeFromWithOptions(volume.DeepCopy(), client.MergeFromWithOptimisticLock{})
	volume.Spec.DeletionPolicy = v1alpha1.DeletionPolicyDelete
	if err = c.api.Patch(ctx, volume, patch); err == nil {
		err = c.api.Delete(ctx, volume, client.Preconditions{UID: &volume.UID})
	}
	return &spec.DeleteVolumeResponse{}, apiStatus(client.IgnoreNotFound(err))
}
