package csi

import (
	"context"
	"errors"
	"os"
	"strconv"
	"sync"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	mount "k8s.io/mount-utils"
	"k8s.io/utils/exec"

	"github.com/ecvolume/ecvolume/internal/kube/csi/engine"
)

// node is the node service. It keeps no state: the mount table and the engines have it all, so it can
// restart at any time.
type node struct {
	spec.UnimplementedNodeServer
	name      string
	kubelet   kubeletDir
	socketDir string
	mounter   *mount.SafeFormatAndMount
	// busy holds the keys of the volumes that a call is changing.
	busy sync.Map
}

func newNode(name string, kubelet kubeletDir, socketDir string) *node {
	return &node{name: name, kubelet: kubelet, socketDir: socketDir, mounter: mount.NewSafeFormatAndMount(mount.NewWithoutSystemd(""), exec.New())}
}

func (n *node) NodeGetInfo(context.Context, *spec.NodeGetInfoRequest) (*spec.NodeGetInfoResponse, error) {
	return &spec.NodeGetInfoResponse{NodeId: n.name}, nil
}

func (n *node) NodeGetCapabilities(context.Context, *spec.NodeGetCapabilitiesRequest) (*spec.NodeGetCapabilitiesResponse, error) {
	response := &spec.NodeGetCapabilitiesResponse{}
	for _, rpc := range []spec.NodeServiceCapability_RPC_Type{
		spec.NodeServiceCapability_RPC_STAGE_UNSTAGE_VOLUME,
		spec.NodeServiceCapability_RPC_GET_VOLUME_STATS,
		spec.NodeServiceCapability_RPC_GET_VOLUME_HEALTH,
		spec.NodeServiceCapability_RPC_EXPAND_VOLUME,
		spec.NodeServiceCapability_RPC_SINGLE_NODE_MULTI_WRITER,
	} {
		response.Capabilities = append(response.Capabilities, &spec.NodeServiceCapability{
			Type: &spec.NodeServiceCapability_Rpc{Rpc: &spec.NodeServiceCapability_RPC{Type: rpc}},
		})
	}
	return response, nil
}

// change runs one call that changes a volume, unless another is still at it.
func (n *node) change(handle string, call func() error) error {
	return n.changeByKey(engine.VolumeKey(handle), call)
}

func (n *node) changeByKey(key string, call func() error) error {
	if _, busy := n.busy.LoadOrStore(key, struct{}{}); busy {
		return status.Error(codes.Aborted, "an earlier call for this volume is still running; it may be waiting for shards")
	}
	defer n.busy.Delete(key)
	return withCode(call())
}

// withCode makes an error without a code Internal.
func withCode(err error) error {
	if _, coded := status.FromError(err); !coded {
		return status.Error(codes.Internal, err.Error())
	}
	return err
}

// disk is a live engine's loop device, held open so that its path keeps its meaning.
type disk struct {
	engine.Status
	file   *os.File
	number uint64
}

func openDisk(ctx context.Context, state engine.Status) (*disk, error) {
	file, err := state.OpenDevice(ctx)
	if err != nil {
		return nil, status.Error(codes.Unavailable, err.Error())
	}
	var stat unix.Stat_t
	if err := unix.Fstat(int(file.Fd()), &stat); err != nil {
		_ = file.Close()
		return nil, err
	}
	return &disk{Status: state, file: file, number: stat.Rdev}, nil
}

func (d *disk) close() { _ = d.file.Close() }

// askAttachedEngine asks the engine that the VolumeAttachment names. Mounting from no other is what
// lets the operator know which pods a dead engine took with it.
func (n *node) askAttachedEngine(ctx context.Context, request stageRequest) (engine.Socket, engine.Status, error) {
	generation, err := strconv.ParseUint(request.GetPublishContext()[GenerationKey], 10, 32)
	if err != nil {
		return "", engine.Status{}, errors.New("the volume's engine is not ready")
	}
	socket := engine.SocketOf(n.socketDir, request.GetVolumeId(), uint32(generation))
	state, err := socket.Status(ctx)
	if err == nil && state.Stopping {
		err = errors.New("the volume's engine is stopping")
	}
	return socket, state, err
}
