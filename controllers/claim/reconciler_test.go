package claim

import (
	"context"
	"fmt"
	"testing"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/rand"
	"k8s.io/client-go/tools/events"
	clock "k8s.io/utils/clock/testing"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/controllers/waits"
	"github.com/ecvolume/ecvolume/internal/kube/csi"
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
	r := &reconciler{Client: api, observer: observer{api, csi.LivePVs(api)}, events: &events.FakeRecorder{}}
	for range 4 {
		_, err = r.Reconcile(ctx, ctrl.Request{NamespacedName: client.ObjectKeyFromObject(volume)})
	}
	Expect(client.IgnoreNotFound(refresh(ctx, volume))).To(Succeed())
	return err
}

// eventLog records Events with the UIDs of the objects that they are about.
type eventLog []string

func (l *eventLog) Eventf(regarding, _ runtime.Object, kind, reason, _, note string, args ...any) {
	*l = append(*l, fmt.Sprintf("%s %s %s %s", regarding.(client.Object).GetUID(), kind, reason, fmt.Sprintf(note, args...)))
}

// told returns the Events of a volume's first minutes in its present state.
func told(ctx context.Context, volume *v1alpha1.ECVolume) (log eventLog) {
	GinkgoHelper()
	now := clock.NewFakePassiveClock(time.Now())
	m := &messenger{observer: observer{api, csi.LivePVs(api)}, live: api, announcer: waits.NewAnnouncer(&log, now)}
	for range 4 {
		result, err := m.Reconcile(ctx, ctrl.Request{NamespacedName: client.ObjectKeyFromObject(volume)})
		Expect(err).NotTo(HaveOccurred())
		now.SetTime(now.Now().Add(result.RequeueAfter))
	}
	return log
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
		pv, claim = &corev1.PersistentVolume{ObjectMeta: metav1.ObjectMeta{Name: csi.PVName(volume)}}, &corev1.PersistentVolumeClaim{}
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

	// copyTo restores the PV under a new name, for a PVC that it returns.
	copyTo := func(ctx context.Context, namespace string) *corev1.PersistentVolumeClaim {
		copied := &corev1.PersistentVolume{ObjectMeta: metav1.ObjectMeta{Name: "copy-" + rand.String(10), Labels: pv.Labels}, Spec: *pv.Spec.DeepCopy()}
		copied.Spec.ClaimRef.Namespace = namespace
		Expect(api.Create(ctx, copied)).To(Succeed())
		restored := &corev1.PersistentVolumeClaim{ObjectMeta: metav1.ObjectMeta{Namespace: namespace, Name: claim.Name}, Spec: claim.Spec}
		restored.Spec.VolumeName = copied.Name
		Expect(api.Create(ctx, restored)).To(Succeed())
		restored.Status.Phase = corev1.ClaimBound
		Expect(api.Status().Update(ctx, restored)).To(Succeed())
		return restored
	}
	fail := func(ctx context.Context, volume *v1alpha1.ECVolume, kind, reason string) {
		meta.SetStatusCondition(&volume.Status.Conditions, metav1.Condition{Type: kind, Status: metav1.ConditionFalse, Reason: reason, Message: "words"})
		Expect(api.Status().Update(ctx, volume)).To(Succeed())
	}

	It("takes its PVC and PV back from a restore that renamed the PV", func(ctx SpecContext) {
		for _, object := range []client.Object{claim, pv} {
			Expect(api.Delete(ctx, object)).To(Succeed())
			unprotect(ctx, object)
		}
		copyTo(ctx, "default")
		Expect(settle(ctx, volume)).To(Succeed())
		Expect(volume).To(haveReason("Bound"))
		Expect(refresh(ctx, pv)).To(MatchError(apierrors.IsNotFound, "IsNotFound"))
	})

	It("tells a copy's PVC that it is refused, and its own that there is one", func(ctx SpecContext) {
		restored := copyTo(ctx, "kube-public")
		Expect(told(ctx, volume)).To(ConsistOf(
			And(HavePrefix(string(restored.UID)+" Warning CopyRefused"), ContainSubstring("belongs to PV "+pv.Name)),
			HavePrefix(string(claim.UID)+" Warning VolumeCopied PV "+restored.Spec.VolumeName)))
	})

	It("tells its PVC what it waits for, and nothing else", func(ctx SpecContext) {
		fail(ctx, volume, v1alpha1.ConditionRedundant, "Repairing")
		Expect(told(ctx, volume)).To(BeEmpty())
		var want []string
		for _, kind := range []string{"Provisioned", "Ready", "Resized", "Spacious", "Responsive", "ClaimBound"} {
			fail(ctx, volume, kind, "Not"+kind)
			want = append(want, fmt.Sprintf("%s Warning Not%s ECVolume %s: words", claim.UID, kind, volume.Name))
		}
		Expect(told(ctx, volume)).To(ConsistOf(want))
	})

	It("tells the pods that wait for a PVC which it has not made yet", func(ctx SpecContext) {
		young := createVolume(ctx, metav1.ObjectMeta{Namespace: "default", Name: rand.String(10)})
		fail(ctx, young, v1alpha1.ConditionProvisioned, "QuotaExceeded")
		var pod *corev1.Pod
		for _, name := range []string{"other", young.Name} {
			pod = &corev1.Pod{ObjectMeta: metav1.ObjectMeta{Namespace: "default", GenerateName: "app-"}, Spec: corev1.PodSpec{
				Containers: []corev1.Container{{Name: "app", Image: "app"}},
				Volumes: []corev1.Volume{{
					Name: "data", VolumeSource: corev1.VolumeSource{PersistentVolumeClaim: &corev1.PersistentVolumeClaimVolumeSource{ClaimName: name}},
				}},
			}}
			Expect(api.Create(ctx, pod)).To(Succeed())
		}
		Expect(told(ctx, young)).To(ConsistOf(HavePrefix(string(pod.UID) + " Warning QuotaExceeded")))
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
