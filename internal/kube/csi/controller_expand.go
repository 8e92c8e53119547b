package csi

import (
	"context"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/wait"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
)

// ControllerExpandVolume raises the ECVolume's capacity, and succeeds once its shards have the room.
func (c *controller) ControllerExpandVolume(
	ctx context.Context, request *spec.ControllerExpandVolumeRequest,
) (*spec.ControllerExpandVolumeResponse, error) {
	if request.GetCapacityRange().GetRequiredBytes() == 0 {
		return nil, missing("capacity")
	}
	volume, err := c.volume(ctx, request.GetVolumeId())
	if err != nil {
		return nil, err
	}
	wanted, err := capacityFor(request.GetCapacityRange(), 0)
	if err != nil {
		return nil, err
	}
	if volume.Spec.Capacity.Cmp(wanted) < 0 {
		patch := client.MergeFrom(volume.DeepCopy())
		volume.Spec.Capacity = wanted
		if err := c.api.Patch(ctx, volume, patch); err != nil {
			return nil, apiStatus(err)
		}
	}
	err = wait.PollUntilContextTimeout(ctx, growthPoll, growthPatience, true, func(ctx context.Context) (bool, error) {
		if err := c.api.Get(ctx, client.ObjectKeyFromObject(volume), volume); err != nil {
			return false, err
		}
		return volume.Status.Capacity != nil && volume.Status.Capacity.Cmp(wanted) >= 0, nil
	})
	if err != nil {
		reason := err.Error()
		if resized := meta.FindStatusCondition(volume.Status.Conditions, v1alpha1.ConditionResized); resized != nil && resized.Status == metav1.ConditionFalse {
			reason = resized.Message
		}
		return nil, status.Errorf(codes.Unavailable, "the shards have no room for %s yet: %s", &wanted, reason)
	}
	return &spec.ControllerExpandVolumeResponse{
		CapacityBytes: volume.Status.Capacity.Value(),
		// The engine grows a raw disk unasked, and the kubelet would refuse to for a read-only pod.
		NodeExpansionRequired: request.GetVolumeCapability().GetBlock() == nil,
	}, nil
}
