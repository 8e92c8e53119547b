package csi

import (
	"context"
	"maps"
	"os"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	storagev1 "k8s.io/api/storage/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/rand"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/yaml"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/kube/names"
	"github.com/ecvolume/ecvolume/test/testenv"
)

func failWith(code codes.Code, text string) OmegaMatcher {
	return And(WithTransform(status.Code, Equal(code)), MatchError(ContainSubstring(text)))
}

func mountCapability(fsType string, flags ...string) *spec.VolumeCapability {
	return &spec.VolumeCapability{
		AccessMode: &spec.VolumeCapability_AccessMode{Mode: spec.VolumeCapability_AccessMode_SINGLE_NODE_WRITER},
		AccessType: &spec.VolumeCapability_Mount{Mount: &spec.VolumeCapability_MountVolume{FsType: fsType, MountFlags: flags}},
	}
}

var _ = Describe("The controller service", func() {
	type parameters = map[string]string
	var (
		service *controller
		request *spec.CreateVolumeRequest
	)
	BeforeEach(func() {
		service = &controller{api: api}
		request = &spec.CreateVolumeRequest{
			Name:               "pvc-" + rand.String(10),
			CapacityRange:      &spec.CapacityRange{RequiredBytes: 1 << 30},
			VolumeCapabilities: []*spec.VolumeCapability{mountCapability("")},
			Parameters:         parameters{namespaceParameter: "default", "false": "6", "k": "4"},
		}
	})
	create := func(ctx context.Context) (handle string, volume *v1alpha1.ECVolume) {
		GinkgoHelper()
		response, err := service.CreateVolume(ctx, request)
		Expect(err).NotTo(HaveOccurred())
		volume, err = service.volume(ctx, response.GetVolume().GetVolumeId())
		Expect(err).NotTo(HaveOccurred())
		return response.GetVolume().GetVolumeId(), volume
	}

	It("makes an ECVolume of the PV's name from the parameters, a bare n among them", func(ctx SpecContext) {
		maps.Copy(request.Parameters, parameters{
			"t": "3", "sparePercent": "50", "minWriteShards": "4", "maxShardsPerDomain": "2",
			"storageClassName": "disks", "topologyKey": "zone", "nodeLossGracePeriod": "90s",
		})
		handle, volume := create(ctx)
		Expect(handle).To(Equal("default/" + request.Name))
		Expect(IsProvisioned(volume)).To(BeTrue())
		s := volume.Spec
		Expect([]int32{s.N, s.K, s.T, s.SparePercent, s.MinWriteShards, s.MaxShardsPerDomain}).To(Equal([]int32{6, 4, 3, 50, 4, 2}))
		Expect([]string{*s.StorageClassName, s.TopologyKey, s.Repair.NodeLossGracePeriod.Duration.String(), s.Capacity.String(), string(s.DeletionPolicy)}).
			To(Equal([]string{"disks", "zone", "1m30s", "1Gi", "Retain"}))
	})

	It("accepts the sample StorageClass", func(ctx SpecContext) {
		sample, err := os.ReadFile(testenv.Path("config/samples/storageclass.yaml"))
		Expect(err).NotTo(HaveOccurred())
		var class storagev1.StorageClass
		Expect(yaml.UnmarshalStrict(sample, &class)).To(Succeed())
		Expect(class.Provisioner).To(Equal(names.Driver))
		request.Parameters = class.Parameters
		request.Parameters[namespaceParameter] = "default"
		_, volume := create(ctx)
		Expect(volume.Spec.Shards()).To(Equal(6))
	})

	DescribeTable("rounds a small claim up to what its file system needs", func(ctx SpecContext, fsType, want string) {
		request.CapacityRange.RequiredBytes, request.VolumeCapabilities[0] = 1, mountCapability(fsType)
		_, volume := create(ctx)
		Expect(volume.Spec.Capacity.String()).To(Equal(want))
	}, Entry(nil, ext4, "16Mi"), Entry(nil, xfs, "300Mi"))

	DescribeTable("refuses bad parameters", func(ctx SpecContext, key, value, text string) {
		request.Parameters[key] = value
		Expect(service.CreateVolume(ctx, request)).Error().To(failWith(codes.InvalidArgument, text))
	},
		Entry(nil, "n", "6", "n is given twice"),
		Entry(nil, "false", "six", `n is "six"`),
		Entry(nil, "t", "0", `t is "0"`),
		Entry(nil, "k", "4294967300", `k is "4294967300"`),
		Entry(nil, "k", "6", "k must be less than n"),
		Entry(nil, "t", "9", "unsupported code"),
		Entry(nil, "nodeLossGracePeriod", "7d", "write a duration"),
		Entry(nil, "K", "4", `"K" is unknown`),
		Entry(nil, "capacity", "1Gi", "the PVC's request"),
		Entry(nil, "scrub", "{interval: 1h}", "scrub.interval, scrub.maxBandwidth"),
		Entry(nil, "scrub.interval", "-1h", "write a duration"),
		Entry(nil, "scrub.maxBandwidth", "100MB/s", "no B and no /s"),
		Entry(nil, "repair.maxBandwidth", "100m", "from 1Ki to 1Ti"),
		Entry(nil, "priorityClassName", "High", "lower-case"),
		Entry(nil, "nodeSelector", "disk=ssd", "unexpected string; write YAML such as {disk: ssd"),
		Entry(nil, "nodeSelector", "version: 1.10", "a number that needs quotes"),
		Entry(nil, "nodeSelector", "storage: yes", "a bool that needs quotes"),
		Entry(nil, "nodeSelector", "a: b\na: c", `"a" already set`),
		Entry(nil, "nodeSelector", "{a: b}, {c: d}", "write YAML"),
		Entry(nil, "nodeSelector", "a: b\n---\nc: d", "write YAML"),
		Entry(nil, "nodeSelector", "a: b\u2028- c: d", "not one value"),
		Entry(nil, "nodeSelector", "disk: fast ssd", `"fast ssd"`),
		Entry(nil, "podLabels", "ecvolume.io/volume: other", "leave out ecvolume.io/*"),
		Entry(nil, "podAnnotations", "a b: c", "write each key"),
		Entry(nil, "resources", "request: {cpu: 1}", `unknown field "request"`),
		Entry(nil, "resources", "limits: {memory: 1GB}", "write YAML"),
		Entry(nil, "resources", "limits: {memory: -1Gi}", "write a quantity"),
		Entry(nil, "resources", "{requests: {cpu: 2}, limits: {cpu: 1}}", "above its limit"),
		Entry(nil, "tolerations", "key: storage", "unexpected object"),
		Entry(nil, "tolerations", "- {key: a, operator: exists}", `operator "exists"`),
		Entry(nil, "tolerations", "- {key: a, effect: noschedule}", `effect "noschedule"`),
		Entry(nil, "tolerations", "- {key: a, operator: Exists, value: b}", "takes no value"),
		Entry(nil, "tolerations", "- {value: b}", "without a key"),
		Entry(nil, "tolerations", "- {key: a, tolerationSeconds: 5}", "needs effect"),
		Entry(nil, "tolerations", `- {tolerationSeconds: "5"}`, "tolerationSeconds has an unexpected string"),
		Entry(nil, "tolerations", "- {key: a=b}", `"a=b"`),
		Entry(nil, "imagePullSecrets", "[registry]", "[{name: registry}]"),
		Entry(nil, "imagePullSecrets", "[{}]", "not the name of a Secret"),
	)

	DescribeTable("refuses what it cannot provide", func(ctx SpecContext, change func(), code codes.Code, text string) {
		change()
		Expect(service.CreateVolume(ctx, request)).Error().To(failWith(code, text))
	},
		Entry("no k", func() { delete(request.Parameters, "k") }, codes.InvalidArgument, "n and k are required"),
		Entry("too large", func() { request.CapacityRange.RequiredBytes = 17 << 40 }, codes.OutOfRange, "17Ti is more than the limit of 16Ti"),
		Entry("btrfs", func() { request.VolumeCapabilities[0] = mountCapability("btrfs") }, codes.InvalidArgument, "use ext4 or xfs"),
		Entry("an empty source", func() { request.VolumeContentSource = &spec.VolumeContentSource{} }, codes.InvalidArgument, "content source"),
		Entry("ReadOnlyMany", func() {
			request.VolumeCapabilities[0].AccessMode.Mode = spec.VolumeCapability_AccessMode_MULTI_NODE_READER_ONLY
		}, codes.InvalidArgument, "use ReadWriteOnce"),
	)

	It("refuses shards on its own class as the cluster's default, unless theirs is named", func(ctx SpecContext) {
		class := &storagev1.StorageClass{Provisioner: names.Driver, ObjectMeta: metav1.ObjectMeta{
			Name: "ours", Annotations: map[string]string{"storageclass.kubernetes.io/is-default-class": "true"},
		}}
		Expect(api.Create(ctx, class)).To(Succeed())
		DeferCleanup(func(ctx context.Context) error { return api.Delete(ctx, class) })
		Expect(service.CreateVolume(ctx, request)).Error().To(failWith(codes.InvalidArgument, "StorageClass ours"))
		request.Parameters["storageClassName"] = "disks"
		create(ctx)
	})

	It("deletes the shards with a volume that it made", func(ctx SpecContext) {
		handle, volume := create(ctx)
		volume.Finalizers = []string{names.ShardsFinalizer}
		Expect(api.Update(ctx, volume)).To(Succeed())
		Expect(service.DeleteVolume(ctx, &spec.DeleteVolumeRequest{VolumeId: handle})).NotTo(BeNil())
		Expect(service.volume(ctx, handle)).To(And(
			HaveField("Spec.DeletionPolicy", v1alpha1.DeletionPolicyDelete), HaveField("ObjectMeta.DeletionTimestamp", Not(BeNil()))))
	})

	It("neither adopts nor deletes a user's own ECVolume", func(ctx SpecContext) {
		volume := &v1alpha1.ECVolume{
			ObjectMeta: metav1.ObjectMeta{Namespace: "default", Name: request.Name},
			Spec:       v1alpha1.ECVolumeSpec{N: 6, K: 4, Capacity: resource.MustParse("1Gi")},
		}
		Expect(api.Create(ctx, volume)).To(Succeed())
		Expect(service.CreateVolume(ctx, request)).Error().To(failWith(codes.AlreadyExists, request.Name))
		_, err := service.DeleteVolume(ctx, &spec.DeleteVolumeRequest{VolumeId: Handle(client.ObjectKeyFromObject(volume))})
		Expect(err).To(failWith(codes.FailedPrecondition, "only its owner"))
	})
})
