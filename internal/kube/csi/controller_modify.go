package csi

import (
	"context"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"sigs.k8s.io/controller-runtime/pkg/client"
)

// ControllerModifyVolume puts a VolumeAttributesClass into the ECVolume's spec, from where it reaches a running mount.
func (c *controller) ControllerModifyVolume(
	ctx context.Context, request *spec.ControllerModifyVolumeRequest,
) (*spec.ControllerModifyVolumeResponse, error) {
	volume, err := c.volume(ctx, request.GetVolumeId())
	if err != nil {
		return nil, err
	}
	patch := client.MergeFrom(volume.DeepCopy())
	if err := applyAttributes(&volume.Spec.Mount, request.GetMutableParameters()); err != nil {
		return nil, err
	}
	return &spec.ControllerModifyVolumeResponse{}, apiStatus(c.api.Patch(ctx, volume, patch))
}
