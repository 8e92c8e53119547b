//go:build vm

package vm

import (
	"context"
	"fmt"
	"os/exec"
	"path/filepath"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	. "github.com/onsi/gomega"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	registration "k8s.io/kubelet/pkg/apis/pluginregistration/v1"

	"github.com/ecvolume/ecvolume/internal/kube/csi"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

const (
	kubeletDir = "/run/kubelet"
	stagingDir = kubeletDir + "/staging"
	podDir     = kubeletDir + "/pod"
)

// kubelet makes a kubelet's calls to a real node plugin.
type kubelet struct {
	*guest
	plugin spec.NodeClient
}

func newKubelet(g *guest) *kubelet {
	registry := g.mkdir(kubeletDir + "/plugins_registry")
	g.start("plugin", exec.Command("ecvolume-operator", "csi-node", "--node", "guest", "--kubelet-dir", kubeletDir))
	dial := func(socket string) *grpc.ClientConn {
		g.Eventually(socket).Should(BeAnExistingFile())
		connection, err := grpc.NewClient("unix://"+socket, grpc.WithTransportCredentials(insecure.NewCredentials()))
		g.Expect(err).NotTo(HaveOccurred())
		return connection
	}
	registrar := registration.NewRegistrationClient(dial(filepath.Join(registry, names.Driver+"-reg.sock")))
	k := &kubelet{guest: g}
	info, err := registrar.GetInfo(k.call(), &registration.InfoRequest{}, grpc.WaitForReady(true))
	g.Expect(err).NotTo(HaveOccurred())
	k.plugin = spec.NewNodeClient(dial(info.GetEndpoint()))
	return k
}

func (k *kubelet) call() context.Context {
	ctx, cancel := context.WithTimeout(k.t.Context(), patience)
	k.t.Cleanup(cancel)
	return ctx
}

func (k *kubelet) mount(generation uint32) {
	attachment := map[string]string{csi.GenerationKey: fmt.Sprint(generation)}
	capability := &spec.VolumeCapability{
		AccessType: &spec.VolumeCapability_Mount{Mount: &spec.VolumeCapability_MountVolume{FsType: "ext4"}},
		AccessMode: &spec.VolumeCapability_AccessMode{Mode: spec.VolumeCapability_AccessMode_SINGLE_NODE_WRITER},
	}
	k.Expect(k.plugin.NodeStageVolume(k.call(), &spec.NodeStageVolumeRequest{
		VolumeId: handle, StagingTargetPath: stagingDir, VolumeCapability: capability, PublishContext: attachment,
	})).NotTo(BeNil())
	k.Expect(k.plugin.NodePublishVolume(k.call(), &spec.NodePublishVolumeRequest{
		VolumeId: handle, StagingTargetPath: stagingDir, TargetPath: podDir, VolumeCapability: capability, PublishContext: attachment,
	})).NotTo(BeNil())
}

func (k *kubelet) unmount() {
	k.Expect(k.plugin.NodeUnpublishVolume(k.call(), &spec.NodeUnpublishVolumeRequest{VolumeId: handle, TargetPath: podDir})).NotTo(BeNil())
	k.Expect(k.plugin.NodeUnstageVolume(k.call(), &spec.NodeUnstageVolumeRequest{VolumeId: handle, StagingTargetPath: stagingDir})).NotTo(BeNil())
}

func (k *kubelet) expand(capacity int64) {
	k.Expect(k.plugin.NodeExpandVolume(k.call(), &spec.NodeExpandVolumeRequest{
		VolumeId: handle, VolumePath: podDir, StagingTargetPath: stagingDir, CapacityRange: &spec.CapacityRange{RequiredBytes: capacity},
	})).NotTo(BeNil())
}
