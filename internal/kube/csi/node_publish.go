package csi

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"slices"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// NodePublishVolume stages too. After an engine's death the kubelet still takes the volume for staged,
// and only publishes it for the pod that replaces the consumer.
func (n *node) NodePublishVolume(ctx context.Context, request *spec.NodePublishVolumeRequest) (*spec.NodePublishVolumeResponse, error) {
	if err := checkStageRequest(request); err != nil {
		return nil, err
	}
	if request.GetTargetPath() == "" {
		return nil, missing("target path")
	}
	if err := checkOwner(request); err != nil {
		return nil, withCode(err)
	}
	if err := n.kubelet.checkReachesNode(request.GetTargetPath()); err != nil {
		return nil, withCode(err)
	}
	return &spec.NodePublishVolumeResponse{}, n.whileStaged(ctx, request, func(d *disk) error { return n.publish(d, request) })
}

// checkOwner refuses a copy of the volume's PV, unless the pod has had its mount since before there was such a check.
func checkOwner(request *spec.NodePublishVolumeRequest) error {
	owner, asking := request.GetPublishContext()[OwnerKey], pvOfTarget(request.GetTargetPath())
	if owner == "" || asking == "" || asking == owner {
		return nil
	}
	if mounts, err := readMounts(); err != nil || mounts.at(request.GetTargetPath()) != nil {
		return err
	}
	return status.Errorf(codes.FailedPrecondition, "ECVolume %s belongs to PV %s, not to %s. %s", request.GetVolumeId(), owner, asking, copyAdvice)
}

func (n *node) publish(d *disk, request *spec.NodePublishVolumeRequest) error {
	target, capability := request.GetTargetPath(), request.GetVolumeCapability()
	mounts, err := readMounts()
	if err != nil {
		return err
	}
	// A bind mount is made read-only in a second step, which a crash may have come before.
	if m := mounts.at(target); d.isMountedAs(m) && (!request.GetReadonly() || slices.Contains(m.MountOptions, "ro")) {
		return nil
	}
	if capability.GetAccessMode().GetMode() == spec.VolumeCapability_AccessMode_SINGLE_NODE_SINGLE_WRITER {
		for _, m := range mounts.of(d) {
			if one := (mountTable{m}); one.at(request.GetStagingTargetPath()) == nil && one.at(target) == nil {
				return status.Error(codes.FailedPrecondition, "the volume is ReadWriteOncePod, and another pod has it")
			}
		}
	}
	if err := n.unmount(target); err != nil {
		return err
	}

	source, options := d.Device, []string{"bind"}
	if wanted := capability.GetMount(); wanted != nil {
		source = request.GetStagingTargetPath()
		options = append(options, mountOptions("", wanted.GetMountFlags())...)
		err = makeMountPoint(target)
	} else {
		err = os.WriteFile(target, nil, 0o600)
	}
	if err != nil {
		return err
	}
	if request.GetReadonly() {
		options = append(options, "ro")
	}
	return n.mounter.Mount(source, target, "", options)
}

func (n *node) NodeUnpublishVolume(_ context.Context, request *spec.NodeUnpublishVolumeRequest) (*spec.NodeUnpublishVolumeResponse, error) {
	target := request.GetTargetPath()
	switch {
	case request.GetVolumeId() == "":
		return nil, missing("volume id")
	case target == "":
		return nil, missing("target path")
	}
	return &spec.NodeUnpublishVolumeResponse{}, n.change(request.GetVolumeId(), func() error {
		mounts, err := readMounts()
		if err != nil {
			return err
		}
		if m := mounts.at(target); m != nil && !isFileSystem(m) {
			flushDevice(target)
		}
		if err := n.unmount(target); err != nil {
			return err
		}
		if err := os.Remove(target); !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		return nil
	})
}

// flushDevice writes out what a pod left in a raw device's cache, as unmounting does for a file
// system. It fails only on a dead engine's device, which must not keep the pod from going.
func flushDevice(path string) {
	if device, err := os.Open(path); err == nil {
		_ = device.Sync()
		_ = device.Close()
	}
}
