package csi

import (
	"context"
	"fmt"
	"io"
	"os"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	mount "k8s.io/mount-utils"

	"github.com/ecvolume/ecvolume/internal/kube/csi/engine"
)

const staleMount = "the engine behind this mount has ended: the pod must be made again"

type pathRequest interface {
	GetVolumeId() string
	GetVolumePath() string
}

func mountOf(request pathRequest) (*mount.MountInfo, error) {
	switch {
	case request.GetVolumeId() == "":
		return nil, missing("volume id")
	case request.GetVolumePath() == "":
		return nil, missing("volume path")
	}
	mounts, err := readMounts()
	if err != nil {
		return nil, status.Error(codes.Internal, err.Error())
	}
	if m := mounts.at(request.GetVolumePath()); m != nil {
		return m, nil
	}
	return nil, status.Errorf(codes.NotFound, "nothing is mounted at %s", request.GetVolumePath())
}

func (n *node) NodeGetVolumeStats(_ context.Context, request *spec.NodeGetVolumeStatsRequest) (*spec.NodeGetVolumeStatsResponse, error) {
	m, err := mountOf(request)
	if err != nil {
		return nil, err
	}
	measure := deviceUsage
	if isFileSystem(m) {
		measure = fileSystemUsage
	}
	usage, err := measure(m.MountPoint)
	if err != nil {
		return nil, status.Errorf(codes.Internal, "measure %s: %v", m.MountPoint, err)
	}
	return &spec.NodeGetVolumeStatsResponse{Usage: usage}, nil
}

func fileSystemUsage(path string) ([]*spec.VolumeUsage, error) {
	var s unix.Statfs_t
	if err := unix.Statfs(path, &s); err != nil {
		return nil, err
	}
	return []*spec.VolumeUsage{
		{
			Unit:  spec.VolumeUsage_BYTES,
			Total: int64(s.Blocks) * s.Bsize, Used: int64(s.Blocks-s.Bfree) * s.Bsize, Available: int64(s.Bavail) * s.Bsize,
		},
		{Unit: spec.VolumeUsage_INODES, Total: int64(s.Files), Used: int64(s.Files - s.Ffree), Available: int64(s.Ffree)},
	}, nil
}

func deviceUsage(path string) ([]*spec.VolumeUsage, error) {
	device, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = device.Close() }()
	size, err := device.Seek(0, io.SeekEnd)
	return []*spec.VolumeUsage{{Unit: spec.VolumeUsage_BYTES, Total: size}}, err
}

func (n *node) NodeGetVolumeHealth(ctx context.Context, request *spec.NodeGetVolumeHealthRequest) (*spec.NodeGetVolumeHealthResponse, error) {
	if request.GetVolumeId() == "" {
		return nil, missing("volume id")
	}
	health := &spec.VolumeHealth{VolumeId: request.GetVolumeId()}
	if problem := n.problemOf(ctx, request); problem != nil {
		health.HealthStatuses = append(health.HealthStatuses, problem)
	}
	return &spec.NodeGetVolumeHealthResponse{VolumeHealth: health}, nil
}

func (n *node) problemOf(ctx context.Context, request *spec.NodeGetVolumeHealthRequest) *spec.VolumeHealth_VolumeHealthEntry {
	inaccessible := func(reason, message string) *spec.VolumeHealth_VolumeHealthEntry {
		return &spec.VolumeHealth_VolumeHealthEntry{Status: spec.VolumeHealthErrorType_INACCESSIBLE, Reason: reason, Message: message}
	}
	state, err := engine.Find(ctx, n.socketDir, request.GetVolumeId())
	if err != nil {
		return inaccessible("EngineDown", err.Error())
	}
	switch {
	case isStale(ctx, state, request.GetVolumePublishPath()):
		return inaccessible("StaleMount", staleMount)
	case state.Waiting != "":
		return inaccessible(engine.StatusReason(state.WaitingFor), state.Waiting)
	case state.WriteShards < state.Shards:
		return &spec.VolumeHealth_VolumeHealthEntry{
			Status: spec.VolumeHealthErrorType_DEGRADED, Reason: "ShardsMissing",
			Message: fmt.Sprintf("%d of %d shards take writes", state.WriteShards, state.Shards),
		}
	}
	return nil
}

// isStale says whether what is mounted at path is known to be another disk than the engine's.
func isStale(ctx context.Context, state engine.Status, path string) bool {
	mounts, err := readMounts()
	if err != nil || path == "" || mounts.at(path) == nil {
		return false
	}
	d, err := openDisk(ctx, state)
	if err != nil {
		return false
	}
	defer d.close()
	return !d.isMountedAs(mounts.at(path))
}
