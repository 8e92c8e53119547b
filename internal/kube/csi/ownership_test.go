package csi

import (
	"context"
	"time"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"google.golang.org/grpc/codes"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/rand"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

var _ = Describe("A volume's owner", func() {
	declared := &v1alpha1.ECVolume{ObjectMeta: metav1.ObjectMeta{Namespace: "team", Name: "data"}}
	provisioned := &v1alpha1.ECVolume{ObjectMeta: metav1.ObjectMeta{Namespace: "team", Name: "pvc-1", Labels: map[string]string{provisionedLabel: "true"}}}
	pv := func(name string, second int64, namespace string) corev1.PersistentVolume {
		return corev1.PersistentVolume{
			ObjectMeta: metav1.ObjectMeta{Name: name, CreationTimestamp: metav1.Unix(second, 0)},
			Spec:       corev1.PersistentVolumeSpec{ClaimRef: &corev1.ObjectReference{Namespace: namespace, Name: "data"}},
		}
	}
	DescribeTable("is", func(volume *v1alpha1.ECVolume, want string, pvs ...corev1.PersistentVolume) {
		ownership := OwnershipOf(volume, pvs)
		if want == "" {
			Expect(ownership.Owner).To(BeNil())
			Expect(ownership.Copies).To(HaveLen(len(pvs)))
			return
		}
		Expect(ownership.Owner).To(HaveField("Name", want))
		Expect(ownership.Copies).To(And(HaveLen(len(pvs)-1), Not(ContainElement(ownership.Owner))))
	},
		Entry("the original", provisioned, "pvc-1", pv("a", 2, "other"), pv("pvc-1", 1, "team")),
		Entry("the original, copied within a second", provisioned, "pvc-1", pv("a", 1, "other"), pv("pvc-1", 1, "team")),
		Entry("the oldest copy once the original has gone", provisioned, "b", pv("a", 3, "team"), pv("b", 2, "other")),
		Entry("not a later restore under the original's name", provisioned, "b", pv("pvc-1", 3, "team"), pv("b", 2, "other")),
		Entry("a declared volume's own PV, however new", declared, PVName(declared), pv("a", 1, "team"), pv(PVName(declared), 2, "team")),
		Entry("its PVC's PV under another name", declared, "b", pv("a", 1, "other"), pv("b", 2, "team")),
		Entry("no copy while its own PV is being made again", declared, "", pv("a", 1, "other")),
	)
})

var _ = Describe("The controller service, with PVs", func() {
	const keep, reclaim = corev1.PersistentVolumeReclaimRetain, corev1.PersistentVolumeReclaimDelete
	var (
		service *controller
		volume  *v1alpha1.ECVolume
		handle  string
	)
	size := corev1.ResourceList{corev1.ResourceStorage: resource.MustParse("1Gi")}
	modes := []corev1.PersistentVolumeAccessMode{corev1.ReadWriteOnce}
	createPV := func(ctx context.Context, name string, policy corev1.PersistentVolumeReclaimPolicy, phase corev1.PersistentVolumePhase) *corev1.PersistentVolume {
		pv := &corev1.PersistentVolume{ObjectMeta: metav1.ObjectMeta{Name: name}, Spec: corev1.PersistentVolumeSpec{
			Capacity: size, AccessModes: modes, PersistentVolumeReclaimPolicy: policy, ClaimRef: &corev1.ObjectReference{Namespace: "default", Name: name},
			PersistentVolumeSource: corev1.PersistentVolumeSource{CSI: &corev1.CSIPersistentVolumeSource{Driver: names.Driver, VolumeHandle: handle}},
		}}
		Expect(api.Create(ctx, pv)).To(Succeed())
		pv.Status.Phase = phase
		Expect(api.Status().Update(ctx, pv)).To(Succeed())
		return pv
	}
	createClaim := func(ctx context.Context, meta metav1.ObjectMeta, pv string) *corev1.PersistentVolumeClaim {
		meta.Namespace = "default"
		claim := &corev1.PersistentVolumeClaim{ObjectMeta: meta, Spec: corev1.PersistentVolumeClaimSpec{
			VolumeName: pv, AccessModes: modes, Resources: corev1.VolumeResourceRequirements{Requests: size},
		}}
		Expect(api.Create(ctx, claim)).To(Succeed())
		return claim
	}
	deleteVolume := func(ctx context.Context) error {
		_, err := service.DeleteVolume(ctx, &spec.DeleteVolumeRequest{VolumeId: handle})
		return err
	}
	expectUntouched := func(ctx context.Context) {
		GinkgoHelper()
		Expect(service.volume(ctx, handle)).To(HaveField("ObjectMeta.ResourceVersion", volume.ResourceVersion))
	}
	BeforeEach(func(ctx SpecContext) {
		service = &controller{api: api}
		volume = &v1alpha1.ECVolume{
			ObjectMeta: metav1.ObjectMeta{Namespace: "default", Name: "pvc-" + rand.String(10), Labels: map[string]string{provisionedLabel: "true"}},
			Spec:       v1alpha1.ECVolumeSpec{N: 3, K: 2, Capacity: *size.Storage()},
		}
		Expect(api.Create(ctx, volume)).To(Succeed())
		handle = Handle(client.ObjectKeyFromObject(volume))
	})

	DescribeTable("lets a deleted copy go, and keeps the volume", func(ctx SpecContext, policy corev1.PersistentVolumeReclaimPolicy, phase corev1.PersistentVolumePhase) {
		createPV(ctx, volume.Name, policy, phase)
		Expect(deleteVolume(ctx)).To(failWith(codes.FailedPrecondition, "PV "+volume.Name+" still has the volume"))
		createPV(ctx, "copy-"+volume.Name, reclaim, corev1.VolumeReleased)
		Expect(deleteVolume(ctx)).To(Succeed())
		expectUntouched(ctx)
	},
		Entry("of a bound PV", reclaim, corev1.VolumeBound),
		Entry("of a retained one", keep, corev1.VolumeReleased),
		Entry("of one that waits for its next PVC", reclaim, corev1.VolumeAvailable),
	)

	It("leaves the volume to a copy when the original is deleted, and deletes it with the last PV", func(ctx SpecContext) {
		createPV(ctx, volume.Name, reclaim, corev1.VolumeReleased)
		copied := createPV(ctx, "copy-"+volume.Name, reclaim, corev1.VolumeBound)
		Expect(deleteVolume(ctx)).To(Succeed())
		expectUntouched(ctx)
		copied.Status.Phase = corev1.VolumeReleased
		Expect(api.Status().Update(ctx, copied)).To(Succeed())
		Expect(deleteVolume(ctx)).To(Succeed())
		Expect(apiStatus(api.Get(ctx, client.ObjectKeyFromObject(volume), volume))).To(failWith(codes.NotFound, volume.Name))
	})

	It("lets any PV of a declared volume go, and never the volume", func(ctx SpecContext) {
		volume.Labels = nil
		Expect(api.Update(ctx, volume)).To(Succeed())
		createPV(ctx, "copy-"+volume.Name, reclaim, corev1.VolumeReleased)
		Expect(deleteVolume(ctx)).To(Succeed())
		expectUntouched(ctx)
	})

	It("resizes a copied volume only to what its own PVC asks for", func(ctx SpecContext) {
		createPV(ctx, volume.Name, reclaim, corev1.VolumeBound)
		createClaim(ctx, metav1.ObjectMeta{Name: volume.Name}, volume.Name)
		Expect(service.checkResizeByOwner(ctx, volume, 2<<30)).To(Succeed())
		createPV(ctx, "copy-"+volume.Name, reclaim, corev1.VolumeBound)
		Expect(service.checkResizeByOwner(ctx, volume, 1<<30)).To(Succeed())
		for _, bytes := range []int64{1 << 29, 2 << 30} {
			Expect(service.checkResizeByOwner(ctx, volume, bytes)).To(failWith(codes.FailedPrecondition, "belongs to PV "+volume.Name))
		}
	})

	It("calls a volume deleted once its shards' PVCs have gone, or are stuck or retained", func(ctx SpecContext) {
		key := client.ObjectKeyFromObject(volume)
		shard := createClaim(ctx, metav1.ObjectMeta{Name: names.Shard(volume.Name, 0, 1), Labels: map[string]string{
			names.ManagedByLabel: names.ManagedBy, names.ComponentLabel: names.ShardComponent, names.VolumeLabel: volume.Name,
		}}, "")
		Expect(service.awaitShardClaims(ctx, key, nil)).To(Succeed())
		Expect(service.awaitShardClaims(ctx, key, &metav1.Time{Time: time.Now().Add(-stuckClaimAge)})).To(Succeed())
		Expect(deleteVolume(ctx)).To(failWith(codes.Unavailable, shard.Name))

		Expect(api.Delete(ctx, shard)).To(Succeed())
		Expect(deleteVolume(ctx)).To(failWith(codes.Unavailable, shard.Name))
		Expect(api.Patch(ctx, shard, client.RawPatch("application/merge-patch+json", []byte(`{"metadata": {"finalizers": null}}`)))).To(Succeed())
		Expect(deleteVolume(ctx)).To(Succeed())
	})
})
