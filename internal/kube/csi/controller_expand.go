package csi

import (
	"cmp"
	"context"
	"slices"
	"strconv"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/wait"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
)

// askedCapacityAnnotation, on an ECVolume, is the capacity in bytes that its claim asked for. The claim may take back only that.
const askedCapacityAnnotation = "ecvolume.io/asked-capacity"

// lastingObstacles get a final error. Until it has had one, the resizer repeats its request whatever the claim says.
var lastingObstacles = []string{
	v1alpha1.ReasonExpansionNotSupported, v1alpha1.ReasonExpansionRefused, v1alpha1.ReasonExpansionFailed, v1alpha1.ReasonExpansionIgnored,
}

// ControllerExpandVolume sets the ECVolume's capacity, and succeeds once its shards have the room.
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
	if err := c.checkResizeByOwner(ctx, volume, request.GetCapacityRange().GetRequiredBytes()); err != nil {
		return nil, err
	}
	if err := c.askFor(ctx, volume, wanted); err != nil {
		return nil, apiStatus(err)
	}
	if err := c.awaitRoom(ctx, volume, wanted); err != nil {
		return nil, err
	}
	return &spec.ControllerExpandVolumeResponse{
		CapacityBytes: volume.Status.Capacity.Value(),
		// The engine grows a raw disk unasked, and the kubelet would refuse to for a read-only pod.
		NodeExpansionRequired: request.GetVolumeCapability().GetBlock() == nil,
	}, nil
}

func hasRoom(volume *v1alpha1.ECVolume, wanted resource.Quantity) bool {
	return volume.Status.Capacity != nil && volume.Status.Capacity.Cmp(wanted) >= 0
}

// askFor raises the capacity, or lowers one that the claim asked for earlier and did not get.
func (c *controller) askFor(ctx context.Context, volume *v1alpha1.ECVolume, wanted resource.Quantity) error {
	asked := volume.Annotations[askedCapacityAnnotation] == strconv.FormatInt(volume.Spec.Capacity.Value(), 10)
	if hasRoom(volume, wanted) {
		wanted = *volume.Status.Capacity
	}
	switch change := wanted.Cmp(volume.Spec.Capacity); {
	case change < 0 && !asked, change == 0 && (asked || hasRoom(volume, wanted)):
		return nil
	}
	// No lock, as the status changes often. The API server refuses a capacity below the status's.
	patch := client.MergeFrom(volume.DeepCopy())
	volume.Spec.Capacity = wanted
	metav1.SetMetaDataAnnotation(&volume.ObjectMeta, askedCapacityAnnotation, strconv.FormatInt(wanted.Value(), 10))
	return c.api.Patch(ctx, volume, patch)
}

// awaitRoom leaves the request standing after a final error too: if the obstacle goes, the resizer's next try finds the room.
func (c *controller) awaitRoom(ctx context.Context, volume *v1alpha1.ECVolume, wanted resource.Quantity) error {
	var obstacle metav1.Condition
	err := wait.PollUntilContextTimeout(ctx, growthPoll, growthPatience, true, func(ctx context.Context) (bool, error) {
		if err := c.api.Get(ctx, client.ObjectKeyFromObject(volume), volume); err != nil {
			return false, err
		}
		resized := meta.FindStatusCondition(volume.Status.Conditions, v1alpha1.ConditionResized)
		if resized != nil && resized.Status == metav1.ConditionFalse && resized.ObservedGeneration == volume.Generation {
			obstacle = *resized
		}
		return hasRoom(volume, wanted) || slices.Contains(lastingObstacles, obstacle.Reason), nil
	})
	switch {
	case err != nil:
		return status.Errorf(codes.Unavailable, "the shards have no room for %s yet: %s", &wanted, cmp.Or(obstacle.Message, err.Error()))
	case !hasRoom(volume, wanted):
		return status.Errorf(codes.OutOfRange, "the shards have no room for %s: %s", &wanted, obstacle.Message)
	}
	return nil
}
