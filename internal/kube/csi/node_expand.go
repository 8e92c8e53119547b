package csi

import (
	"context"
	"time"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"k8s.io/apimachinery/pkg/util/wait"
	mount "k8s.io/mount-utils"

	"github.com/ecvolume/ecvolume/internal/kube/csi/engine"
)

const (
	// A call waits for the step before it this long, which spares its caller a round of back-off.
	growthPatience = 10 * time.Second
	growthPoll     = 200 * time.Millisecond
)

// NodeExpandVolume grows the file system. The engine grows the disk unasked, once the shards have room.
func (n *node) NodeExpandVolume(ctx context.Context, request *spec.NodeExpandVolumeRequest) (*spec.NodeExpandVolumeResponse, error) {
	published, err := mountOf(request)
	if err != nil {
		return nil, err
	}
	var state engine.Status
	err = wait.PollUntilContextTimeout(ctx, growthPoll, growthPatience, true, func(ctx context.Context) (bool, error) {
		state, err = engine.Find(ctx, n.socketDir, request.GetVolumeId())
		return state.Capacity >= request.GetCapacityRange().GetRequiredBytes(), err
	})
	if err != nil {
		return nil, status.Errorf(codes.Unavailable, "the volume has not grown yet: %v", err)
	}
	return &spec.NodeExpandVolumeResponse{CapacityBytes: state.Capacity}, n.change(request.GetVolumeId(), func() error {
		d, err := openDisk(ctx, state)
		if err != nil {
			return err
		}
		defer d.close()
		if !d.isMountedAs(published) {
			return status.Error(codes.Unavailable, staleMount)
		}
		if !isFileSystem(published) {
			return nil
		}
		// The pod's own mount may be read-only.
		path := request.GetStagingTargetPath()
		if path == "" {
			path = request.GetVolumePath()
		}
		return n.growFileSystem(d, published.FsType, path)
	})
}

func (n *node) growFileSystem(d *disk, fsType, path string) error {
	_, err := mount.NewResizeFs(n.mounter.Exec).Resize(d.Device, path)
	if err != nil && fsType == ext4 && !canGrowMountedExt4() {
		return status.Error(codes.FailedPrecondition,
			"this node withholds CAP_SYS_RESOURCE, so ext4 will grow the next time that the volume is mounted")
	}
	return err
}
