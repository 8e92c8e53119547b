//go:build root

package csi

import (
	"context"
	"path/filepath"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"github.com/kubernetes-csi/csi-test/v5/pkg/sanity"
	. "github.com/onsi/ginkgo/v2"
	"github.com/onsi/ginkgo/v2/types"
	. "github.com/onsi/gomega"
	"google.golang.org/grpc"
	"k8s.io/apimachinery/pkg/api/resource"
	"sigs.k8s.io/controller-runtime/pkg/client"
)

var _ = Describe("csi-sanity", func() {
	for _, accessType := range []string{"mount", "block"} {
		Context(accessType, Ordered, ContinueOnFailure, func() {
			config, cluster := sanity.NewTestConfig(), &sanityCluster{}
			config.TestVolumeAccessType = accessType
			config.TestVolumeSize, config.TestVolumeExpandSize = 32<<20, 64<<20
			config.TestVolumeParameters = map[string]string{"n": "3", "k": "2", namespaceParameter: "default"}
			config.DialOptions = append(config.DialOptions, grpc.WithUnaryInterceptor(cluster.attach))
			config.ControllerDialOptions = append(config.ControllerDialOptions, grpc.WithUnaryInterceptor(cluster.makeRoom))

			BeforeAll(func() {
				kubelet := newKubeletDir()
				dir := string(kubelet)
				cluster.socketDir, cluster.rigs = dir, map[string]*rig{}
				config.Address, config.ControllerAddress = kubelet.pluginSocket(), filepath.Join(dir, "controller")
				config.StagingPath, config.TargetPath = filepath.Join(dir, "staging"), filepath.Join(dir, "pod")
				serveInBackground(func(ctx context.Context) error { return serveNode(ctx, newNode("node", kubelet, dir), nil, GinkgoLogr) })
				serveInBackground(takeSnapshots)
				serveInBackground(func(ctx context.Context) error {
					return serveController(ctx, config.ControllerAddress, api, GinkgoLogr)
				})
			})
			sanity.GinkgoTest(&config)
		})
	}
})

var _ = ReportAfterEach(func(report SpecReport) {
	if report.State == types.SpecStateSkipped && report.Failure.Message != "" {
		Expect(report.Failure.Message).To(MatchRegexp(
			`(?i)modify|SNAPSHOT_ACCESSIBILITY|SnapshotMetadata|GetSnapshot|GetCapacity|ListVolumes|Controller ?(Un)?Publish|Controller(Get|List)VolumeHealth|StorageHealth|GroupController`),
			"only what the driver does not claim may be skipped")
	}
})

// sanityCluster plays the operator's part, which csi-sanity knows nothing of.
type sanityCluster struct {
	socketDir string
	rigs      map[string]*rig
}

// attach starts a volume's engine before it is staged, and passes its generation as the kubelet does.
func (c *sanityCluster) attach(
	ctx context.Context, method string, request, reply any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption,
) error {
	if staging, ok := request.(stageRequest); ok && checkStageRequest(staging) == nil {
		handle := staging.GetVolumeId()
		if volume, err := (&controller{api: api}).volume(ctx, handle); err == nil {
			if c.rigs[handle] == nil {
				c.rigs[handle] = newRig(ctx, handle, c.socketDir, volume.Spec.Capacity.Value())
				DeferCleanup(c.rigs[handle].stopEngine)
			}
			switch request := request.(type) {
			case *spec.NodeStageVolumeRequest:
				request.PublishContext = c.rigs[handle].publishContext()
			case *spec.NodePublishVolumeRequest:
				request.PublishContext = c.rigs[handle].publishContext()
			}
		}
	}
	return invoke(ctx, method, request, reply, conn, options...)
}

// makeRoom reports that a volume's shards have room to grow.
func (c *sanityCluster) makeRoom(
	ctx context.Context, method string, request, reply any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption,
) error {
	if expand, ok := request.(*spec.ControllerExpandVolumeRequest); ok {
		if volume, err := (&controller{api: api}).volume(ctx, expand.GetVolumeId()); err == nil {
			patch := client.MergeFrom(volume.DeepCopy())
			volume.Status.Capacity = resource.NewQuantity(expand.GetCapacityRange().GetRequiredBytes(), resource.BinarySI)
			Expect(api.Status().Patch(ctx, volume, patch)).To(Succeed())
		}
	}
	return invoke(ctx, method, request, reply, conn, options...)
}
