package csi

import (
	"context"
	"time"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/rand"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/base/pause"
)

// failingName is that of a VolumeSnapshot whose snapshot cannot be taken.
const failingName = "failing"

// takeSnapshots reports on ECSnapshots as the operator does, until ctx ends.
func takeSnapshots(ctx context.Context) error {
	for pause.For(ctx, 20*time.Millisecond) == nil {
		var list v1alpha1.ECSnapshotList
		_ = api.List(ctx, &list)
		for i := range list.Items {
			snapshot, volume := &list.Items[i], &v1alpha1.ECVolume{}
			if len(snapshot.Status.Conditions) > 0 || api.Get(ctx, client.ObjectKey{Namespace: snapshot.Namespace, Name: snapshot.Spec.Volume}, volume) != nil {
				continue
			}
			ready := metav1.Condition{Type: v1alpha1.ConditionReady, Status: metav1.ConditionFalse, Reason: v1alpha1.ReasonFailed, Message: "a limit is reached"}
			if snapshot.Annotations[VolumeSnapshotAnnotation] != failingName {
				ready.Status, ready.Reason = metav1.ConditionTrue, v1alpha1.ConditionReady
				snapshot.Status.CreationTime, snapshot.Status.Capacity = new(metav1.Now()), &volume.Spec.Capacity
			}
			meta.SetStatusCondition(&snapshot.Status.Conditions, ready)
			_ = api.Status().Update(ctx, snapshot)
		}
	}
	return nil
}

func serveInBackground(serve func(context.Context) error) {
	ctx, stop := context.WithCancel(context.Background())
	done := make(chan error, 1)
	go func() { done <- serve(ctx) }()
	DeferCleanup(func() error {
		stop()
		return <-done
	})
}

var _ = Describe("The controller service's snapshots", func() {
	var (
		service *controller
		source  string
	)
	create := func(ctx context.Context, namespace string, size int64, content *spec.VolumeContentSource) (string, error) {
		response, err := service.CreateVolume(ctx, &spec.CreateVolumeRequest{
			Name: "pvc-" + rand.String(10), CapacityRange: &spec.CapacityRange{RequiredBytes: size}, VolumeContentSource: content,
			VolumeCapabilities: []*spec.VolumeCapability{mountCapability("")},
			Parameters:         map[string]string{namespaceParameter: namespace, "n": "3", "k": "2"},
		})
		return response.GetVolume().GetVolumeId(), err
	}
	take := func(ctx context.Context, name string, parameters map[string]string) (string, error) {
		response, err := service.CreateSnapshot(ctx, &spec.CreateSnapshotRequest{Name: name, SourceVolumeId: source, Parameters: parameters})
		return response.GetSnapshot().GetSnapshotId(), err
	}
	BeforeEach(func(ctx SpecContext) {
		service = &controller{api: api, snapshotPatience: time.Minute}
		serveInBackground(takeSnapshots)
		var err error
		source, err = create(ctx, "default", 1<<30, nil)
		Expect(err).NotTo(HaveOccurred())
	})

	It("stay in their namespace, and fit only a volume of their size", func(ctx SpecContext) {
		Expect(take(ctx, "elsewhere", map[string]string{snapshotNamespaceParameter: "other"})).Error().To(failWith(codes.InvalidArgument, "use a backup"))
		Expect(take(ctx, "typo", map[string]string{"type": "backup"})).Error().To(failWith(codes.InvalidArgument, `leave out "type"`))
		id, err := take(ctx, "snapshot-"+rand.String(10), nil)
		Expect(err).NotTo(HaveOccurred())
		content := &spec.VolumeContentSource{Type: &spec.VolumeContentSource_Snapshot{Snapshot: &spec.VolumeContentSource_SnapshotSource{SnapshotId: id}}}
		Expect(create(ctx, "other", 1<<30, content)).Error().To(failWith(codes.InvalidArgument, "use a backup"))
		Expect(create(ctx, "default", 1<<29, content)).Error().To(failWith(codes.OutOfRange, "the source has 1Gi"))
		Expect(create(ctx, "default", 1<<31, content)).NotTo(BeEmpty())
	})

	It("are withdrawn before a final error, and not before one that is not", func(ctx SpecContext) {
		name := "snapshot-" + rand.String(10)
		service.snapshotPatience = 100 * time.Millisecond
		Eventually(ctx, func() error {
			_, err := take(ctx, name, map[string]string{snapshotNameParameter: failingName})
			if status.Code(err) == codes.Unavailable {
				Expect(service.snapshot(ctx, "default/"+name)).NotTo(BeNil())
			}
			return err
		}).Should(failWith(codes.FailedPrecondition, "a limit is reached"))
		_, err := service.snapshot(ctx, "default/"+name)
		Expect(err).To(failWith(codes.NotFound, name))
	})

	It("are not taken for a clone that is refused", func(ctx SpecContext) {
		name := "pvc-" + rand.String(10)
		_, err := service.CreateVolume(ctx, &spec.CreateVolumeRequest{
			Name: name, VolumeCapabilities: []*spec.VolumeCapability{mountCapability("")},
			Parameters:          map[string]string{namespaceParameter: "default", "n": "3", "k": "3"},
			VolumeContentSource: &spec.VolumeContentSource{Type: &spec.VolumeContentSource_Volume{Volume: &spec.VolumeContentSource_VolumeSource{VolumeId: source}}},
		})
		Expect(err).To(failWith(codes.InvalidArgument, "k must be less than n"))
		_, err = service.snapshot(ctx, "default/clone-"+name)
		Expect(err).To(failWith(codes.NotFound, name))
	})

	It("include one that a clone owns, taken before the clone is bound", func(ctx SpecContext) {
		handle, err := create(ctx, "default", 1<<30, &spec.VolumeContentSource{
			Type: &spec.VolumeContentSource_Volume{Volume: &spec.VolumeContentSource_VolumeSource{VolumeId: source}},
		})
		Expect(err).NotTo(HaveOccurred())
		clone, err := service.volume(ctx, handle)
		Expect(err).NotTo(HaveOccurred())
		snapshot, err := service.snapshot(ctx, "default/"+clone.Spec.Source.Snapshot)
		Expect(err).NotTo(HaveOccurred())
		Expect(isTaken(snapshot) && metav1.IsControlledBy(snapshot, clone) && AwaitsCopy(clone)).To(BeTrue())
		Expect("default/" + snapshot.Spec.Volume).To(Equal(source))
	})
})
