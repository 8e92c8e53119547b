package csi

import (
	"os"
	"reflect"
	"strings"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"google.golang.org/grpc/codes"
	storagev1 "k8s.io/api/storage/v1"
	"sigs.k8s.io/yaml"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/test/testenv"
)

// unsetFields returns the JSON paths of what is zero, looking into the API's own structs.
func unsetFields(value reflect.Value, prefix string) (paths []string) {
	for field, value := range value.Fields() {
		name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
		switch {
		case value.IsZero():
			paths = append(paths, prefix+name)
		case field.Type.Kind() == reflect.Struct && field.Type.PkgPath() == reflect.TypeFor[v1alpha1.ECVolume]().PkgPath():
			paths = append(paths, unsetFields(value, prefix+name+".")...)
		}
	}
	return paths
}

var _ = Describe("The class with every parameter", func() {
	var class storagev1.StorageClass
	BeforeEach(func() {
		sample, err := os.ReadFile(testenv.Path("config/samples/storageclass_full.yaml"))
		Expect(err).NotTo(HaveOccurred())
		class = storagev1.StorageClass{}
		Expect(yaml.UnmarshalStrict(sample, &class)).To(Succeed())
	})

	It("sets each field of the spec that Kubernetes has no place for", func() {
		parsed, err := parseParameters(class.Parameters)
		Expect(err).NotTo(HaveOccurred())
		Expect(unsetFields(reflect.ValueOf(parsed), "")).To(ConsistOf("false", "capacity", "source", "claim", "deletionPolicy"),
			"a new field of the spec needs a parameter, and a line in the sample")
	})

	It("gives the spec that one would write by hand", func(ctx SpecContext) {
		var want v1alpha1.ECVolumeSpec
		Expect(yaml.UnmarshalStrict([]byte(`{"n": 6, k: 4, t: 3, capacity: 1Gi, sparePercent: 30, minWriteShards: 4, deletionPolicy: Retain,
			claim: {volumeMode: Filesystem, accessMode: ReadWriteOnce}, storageClassName: local-disks,
			topologyKey: topology.kubernetes.io/zone, maxShardsPerDomain: 2, priorityClassName: storage,
			mount: {failover: true, ioDeadline: 10m, trimInterval: 168h, maxIOPS: 5000, maxBandwidth: 200Mi},
			repair: {nodeLossGracePeriod: 15m, maxBandwidth: 200Mi}, scrub: {interval: 720h, maxBandwidth: 32Mi},
			resources: {requests: {cpu: 100m, memory: 64Mi, ephemeral-storage: 10Mi}, limits: {cpu: 2, memory: 256Mi, ephemeral-storage: 100Mi}},
			nodeSelector: {example.com/storage: "true"}, tolerations: [{key: example.com/storage, operator: Exists, effect: NoSchedule}],
			imagePullSecrets: [{name: registry}], podLabels: {team: storage}, podAnnotations: {example.com/owner: Storage team}}`), &want)).To(Succeed())
		class.Parameters[namespaceParameter] = "default"
		service := &controller{api: api}
		Expect(service.CreateVolume(ctx, &spec.CreateVolumeRequest{
			Name: "full", Parameters: class.Parameters, VolumeCapabilities: []*spec.VolumeCapability{mountCapability(xfs)},
		})).NotTo(BeNil())
		Expect(service.volume(ctx, "default/full")).To(HaveField("Spec", BeComparableTo(want)))
	})

	It("gives way to a VolumeAttributesClass, which changes only what it names", func(ctx SpecContext) {
		class.Parameters[namespaceParameter] = "default"
		service := &controller{api: api}
		Expect(service.CreateVolume(ctx, &spec.CreateVolumeRequest{
			Name: "modified", Parameters: class.Parameters, MutableParameters: map[string]string{"mount.maxIOPS": "20"},
			VolumeCapabilities: []*spec.VolumeCapability{mountCapability(xfs)},
		})).NotTo(BeNil())
		Expect(service.volume(ctx, "default/modified")).To(HaveField("Spec.Mount.MaxIOPS", BeEquivalentTo(20)))
		modify := func(key, value string) error {
			_, err := service.ControllerModifyVolume(ctx, &spec.ControllerModifyVolumeRequest{
				VolumeId: "default/modified", MutableParameters: map[string]string{key: value},
			})
			return err
		}
		Expect(modify("k", "3")).To(failWith(codes.InvalidArgument, "use mount.failover"))
		Expect(modify("mount.failover", "yes")).To(failWith(codes.InvalidArgument, `"true" or "false"`))
		Expect(modify("mount.maxIOPS", "5")).To(failWith(codes.InvalidArgument, "at least 10"))
		Expect(modify("mount.maxBandwidth", "100m")).To(failWith(codes.InvalidArgument, "from 1Mi"))
		Expect(modify("mount.ioDeadline", "1s")).To(failWith(codes.InvalidArgument, "at least 10s"))
		Expect(modify("mount.trimInterval", "-1h")).To(failWith(codes.InvalidArgument, "write a duration"))
		for _, key := range []string{"mount.maxIOPS", "mount.maxBandwidth", "mount.trimInterval"} {
			Expect(modify(key, "0")).To(Succeed())
		}
		var want v1alpha1.MountSpec
		Expect(yaml.UnmarshalStrict([]byte(`{failover: true, ioDeadline: 10m, trimInterval: 0s, maxBandwidth: 0}`), &want)).To(Succeed())
		Expect(service.volume(ctx, "default/modified")).To(HaveField("Spec.Mount", BeComparableTo(want)))
	})

	DescribeTable("reads a map however it is typed", func(text string) {
		class.Parameters["nodeSelector"] = text
		Expect(parseParameters(class.Parameters)).To(HaveField("NodeSelector", map[string]string{"a": "b", "c": "1.10"}))
	},
		Entry(nil, `{"a":"b","c":"1.10"}`),
		Entry(nil, "a: b\rc: '1.10'\r"),
		Entry(nil, "a: b\r\nc: '1.10'\r\n"),
		Entry(nil, "\n    a: b # why\n\n    c: \"1.10\""),
		Entry(nil, "\ufeff---\na: b\nc: '1.10'\n"),
	)
})
