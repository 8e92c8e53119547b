package csi

import (
	"context"
	"errors"
	"os"
	"slices"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"github.com/go-logr/logr"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/ecvolume/ecvolume/internal/kube/csi/engine"
)

// stageRequest is what NodeStageVolume and NodePublishVolume have in common.
type stageRequest interface {
	GetVolumeId() string
	GetStagingTargetPath() string
	GetVolumeCapability() *spec.VolumeCapability
	GetPublishContext() map[string]string
}

func checkStageRequest(request stageRequest) error {
	switch {
	case request.GetVolumeId() == "":
		return missing("volume id")
	case request.GetStagingTargetPath() == "":
		return missing("staging path")
	}
	return checkCapabilities(request.GetVolumeCapability())
}

func (n *node) NodeStageVolume(ctx context.Context, request *spec.NodeStageVolumeRequest) (*spec.NodeStageVolumeResponse, error) {
	if err := checkStageRequest(request); err != nil {
		return nil, err
	}
	return &spec.NodeStageVolumeResponse{}, n.whileStaged(ctx, request, func(*disk) error { return nil })
}

// whileStaged stages the attached engine's disk, in place of a dead engine's if need be, and then calls use.
func (n *node) whileStaged(ctx context.Context, request stageRequest, use func(*disk) error) error {
	return n.change(request.GetVolumeId(), func() error {
		if err := n.kubelet.checkReachesNode(request.GetStagingTargetPath()); err != nil {
			return err
		}
		socket, state, err := n.askAttachedEngine(ctx, request)
		if err != nil {
			// A stopping engine waits for its disk to be let go, and its successor waits for it.
			if state, _ := engine.Find(ctx, n.socketDir, request.GetVolumeId()); state.Stopping {
				err = errors.Join(err, n.unmount(request.GetStagingTargetPath()))
			}
			return status.Error(codes.Unavailable, err.Error())
		}
		d, err := openDisk(ctx, state)
		if err != nil {
			return err
		}
		defer d.close()
		// The caller's deadline must not kill a long mkfs or fsck: its next call finds the work done.
		if err := n.stage(context.WithoutCancel(ctx), socket, d, request); err != nil {
			return err
		}
		return use(d)
	})
}

func (n *node) stage(ctx context.Context, socket engine.Socket, d *disk, request stageRequest) error {
	wanted, path := request.GetVolumeCapability().GetMount(), request.GetStagingTargetPath()
	if d.Blank {
		if wanted != nil {
			if err := makeFileSystem(ctx, d, wanted.GetFsType()); err != nil {
				return err
			}
		}
		// A crash before the mark formats again, which loses nothing: no pod has had the disk yet.
		if err := socket.MarkHoldsData(ctx); err != nil {
			return err
		}
	}
	if wanted == nil {
		return nil
	}
	mounts, err := readMounts()
	if err != nil || d.isMountedAs(mounts.at(path)) {
		return err
	}
	if err := n.unmount(path); err != nil {
		return err
	}
	fsType, err := n.existingFileSystem(d, wanted.GetFsType())
	if err != nil {
		return err
	}
	if fsType == ext4 && len(mounts.of(d)) == 0 {
		if err := prepareExt4(ctx, d); err != nil {
			return err
		}
	}
	if err := makeMountPoint(path); err != nil {
		return err
	}
	if err := n.mounter.Mount(d.Device, path, fsType, mountOptions(fsType, wanted.GetMountFlags())); err != nil {
		return err
	}
	if err := n.noteStaged(socket.VolumeKey()); err != nil {
		logr.FromContextOrDiscard(ctx).Error(err, "The file system is mounted, but will not be trimmed")
	}
	// The kubelet asks for no growth that came before this claim, as when a retained volume comes back larger.
	if !d.Blank && !slices.Contains(wanted.GetMountFlags(), "ro") {
		if err := n.growFileSystem(d, fsType, path); err != nil {
			logr.FromContextOrDiscard(ctx).Error(err, "The file system is mounted, but could not be made to fill the volume")
		}
	}
	return nil
}

func (n *node) NodeUnstageVolume(ctx context.Context, request *spec.NodeUnstageVolumeRequest) (*spec.NodeUnstageVolumeResponse, error) {
	switch {
	case request.GetVolumeId() == "":
		return nil, missing("volume id")
	case request.GetStagingTargetPath() == "":
		return nil, missing("staging path")
	}
	return &spec.NodeUnstageVolumeResponse{}, n.change(request.GetVolumeId(), func() error {
		engine.RemoveDeadSockets(ctx, n.socketDir, request.GetVolumeId())
		_ = os.Remove(n.trimMark(engine.VolumeKey(request.GetVolumeId())))
		return n.unmount(request.GetStagingTargetPath())
	})
}
