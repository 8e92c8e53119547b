package claim

import (
	"context"
	"testing"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/rand"
	"k8s.io/client-go/tools/events"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/kube/names"
	"github.com/ecvolume/ecvolume/test/testenv"
)

var api client.Client

func TestReconciler(t *testing.T) {
	RegisterFailHandler(Fail)
	RunSpecs(t, "Claim")
}

var _ = BeforeSuite(func() {
	ctrl.SetLogger(GinkgoLogr)
	env, err := testenv.Start()
	Expect(err).NotTo(HaveOccurred())
	DeferCleanup(env.Stop)
	api = env.Client
})

// settle reconciles more often than the longest run of steps needs, and returns the last error.
func settle(ctx context.Context, volume *v1alpha1.ECVolume) (err error) {
	r := &reconciler{Client: api, events: &events.FakeRecorder{}}
	for range 4 {
		_, err = r.Reconcile(ctx, ctrl.Request{NamespacedName: client.ObjectKeyFromObject(volume)})
	}
	Expect(client.IgnoreNotFound(refresh(ctx, volume))).To(Succeed())
	return err
}

func refresh(ctx context.Context, object client.Object) error {
	return api.Get(ctx, client.ObjectKeyFromObject(object), object)
}

func setCapacity(ctx context.Context, volume *v1alpha1.ECVolume, capacity string) {
	GinkgoHelper()
	volume.Status.Capacity = new(resource.MustParse(capacity))
	Expect(api.Status().Update(ctx, volume)).To(Succeed())
}

func createVolume(ctx context.Context, meta metav1.ObjectMeta) *v1alpha1.ECVolume {
	GinkgoHelper()
	volume := &v1alpha1.ECVolume{ObjectMeta: meta, Spec: v1alpha1.ECVolumeSpec{
		N: 2, K: 1, Capacity: resource.MustParse("1Gi"), Claim: v1alpha1.ClaimSpec{FSType: "xfs"},
	}}
	Expect(api.Create(ctx, volume)).To(Succeed())
	setCapacity(ctx, volume, "1Gi")
	return volume
}

// unprotect lets a deleted PV or PVC go, as Kubernetes does once it is unused.
func unprotect(ctx context.Context, object client.Object) {
	GinkgoHelper()
	Expect(refresh(ctx, object)).To(Succeed())
	Expect(object.GetDeletionTimestamp()).NotTo(BeNil())
	object.SetFinalizers(nil)
	Expect(api.Update(ctx, object)).To(Succeed())
}

var _ = Describe("An ECVolume", func() {
	var (
		volume *v1alpha1.ECVolume
		pv     *corev1.PersistentVolume
		claim  *corev1.PersistentVolumeClaim
	)
	haveReason := func(reason string) OmegaMatcher {
		return HaveField("Status.Conditions", ConsistOf(And(HaveField("Type", conditionBound), HaveField("Reason", reason))))
	}

	// This plays Kubernetes' binder.
	BeforeEach(func(ctx SpecContext) {
		volume = createVolume(ctx, metav1.ObjectMeta{Namespace: "default", Name: rand.String(63)})
		Expect(settle(ctx, volume)).To(Succeed())
		pv, claim = &corev1.PersistentVolume{ObjectMeta: metav1.ObjectMeta{Name: pvName(volume)}}, &corev1.PersistentVolumeClaim{}
		Expect(refresh(ctx, pv)).To(Succeed())
		pv.Status.Phase = corev1.VolumeAvailable
		Expect(api.Status().Update(ctx, pv)).To(Succeed())
		Expect(settle(ctx, volume)).To(Succeed())
		Expect(api.Get(ctx, client.ObjectKeyFromObject(volume), claim)).To(Succeed())
		claim.Status.Phase = corev1.ClaimBound
		Expect(api.Status().Update(ctx, claim)).To(Succeed())
		Expect(settle(ctx, volume)).To(Succeed())
	})

	It("has a PVC of its name and a PV reserved for it, and then writes nothing", func(ctx SpecContext) {
		Expect(claim.Spec.VolumeName).To(Equal(pv.Name))
		Expect(pv.Spec.ClaimRef).To(And(HaveField("Namespace", "default"), HaveField("Name", volume.Name)))
		Expect(pv.Spec.CSI).To(Equal(&corev1.CSIPersistentVolumeSource{Driver: names.Driver, VolumeHandle: "default/" + volume.Name, FSType: "xfs"}))
		Expect(volume).To(haveReason("Bound"))
		version := volume.ResourceVersion
		Expect(settle(ctx, volume)).To(Succeed())
		Expect(volume.ResourceVersion).To(Equal(version))
	})

	It("grows its PVC after its shards, or says why it cannot", func(ctx SpecContext) {
		setCapacity(ctx, volume, "2Gi")
		Expect(settle(ctx, volume)).To(MatchError(apierrors.IsForbidden, "IsForbidden"))
		Expect(volume).To(haveReason("Refused"))

		Expect(api.Create(ctx, &storagev1.StorageClass{
			ObjectMeta: metav1.ObjectMeta{Name: storageClass}, Provisioner: names.Driver, AllowVolumeExpansion: new(true),
		})).To(Succeed())
		Eventually(settle, "1m").WithArguments(ctx, volume).Should(Succeed())
		Expect(refresh(ctx, claim)).To(Succeed())
		Expect(claim.Spec.Resources.Requests.Storage().String()).To(Equal("2Gi"))
	})

	It("stays until it is detached, and then takes its PVC and PV with it", func(ctx SpecContext) {
		attachment := &storagev1.VolumeAttachment{
			ObjectMeta: metav1.ObjectMeta{Name: pv.Name, Labels: map[string]string{names.NamespaceLabel: "default", names.VolumeLabel: volume.Name}},
			Spec: storagev1.VolumeAttachmentSpec{
				Attacher: names.Driver, NodeName: "node", Source: storagev1.VolumeAttachmentSource{PersistentVolumeName: &pv.Name},
			},
		}
		Expect(api.Create(ctx, attachment)).To(Succeed())
		Expect(api.Delete(ctx, volume)).To(Succeed())
		Expect(settle(ctx, volume)).To(Succeed())
		unprotect(ctx, claim)
		Expect(settle(ctx, volume)).To(Succeed())
		Expect(volume).To(haveReason("InUse"))

		Expect(api.Delete(ctx, attachment)).To(Succeed())
		Expect(settle(ctx, volume)).To(Succeed())
		unprotect(ctx, pv)
		Expect(refresh(ctx, volume)).To(MatchError(apierrors.IsNotFound, "IsNotFound"))
	})

	It("is out of reach of one in another namespace that takes its PV's name", func(ctx SpecContext) {
		other := createVolume(ctx, metav1.ObjectMeta{Namespace: "kube-public", Name: pv.Name, Labels: map[string]string{"ecvolume.io/provisioned": "true"}})
		setCapacity(ctx, other, "2Gi")
		Expect(settle(ctx, other)).To(Succeed())
		Expect(other).To(haveReason(reasonPending))
		Expect(api.Delete(ctx, other)).To(Succeed())
		Expect(settle(ctx, other)).To(Succeed())
		for _, object := range []client.Object{pv, claim} {
			version := object.GetResourceVersion()
			Expect(refresh(ctx, object)).To(Succeed())
			Expect(object.GetResourceVersion()).To(Equal(version))
		}
	})
})
