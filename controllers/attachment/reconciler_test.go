package attachment

import (
	"context"
	"strconv"
	"testing"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	schedulingv1 "k8s.io/api/scheduling/v1"
	storagev1 "k8s.io/api/storage/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/rand"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"
	metrics "sigs.k8s.io/controller-runtime/pkg/metrics/server"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/kube/names"
	"github.com/ecvolume/ecvolume/test/testenv"
)

const system, users = "kube-system", "default"

// cached is what the reconciler sees.
var api, cached client.Client

func TestReconciler(t *testing.T) {
	RegisterFailHandler(Fail)
	SetDefaultEventuallyTimeout(time.Minute)
	SetDefaultEventuallyPollingInterval(50 * time.Millisecond)
	EnforceDefaultTimeoutsWhenUsingContexts()
	RunSpecs(t, "Attachment")
}

var _ = BeforeSuite(func(ctx SpecContext) {
	ctrl.SetLogger(GinkgoLogr)
	env, err := testenv.Start()
	Expect(err).NotTo(HaveOccurred())
	DeferCleanup(env.Stop)
	api = env.Client
	Eventually(ctx, func() error {
		return api.Get(ctx, client.ObjectKey{Name: "system-node-critical"}, &schedulingv1.PriorityClass{})
	}).Should(Succeed())
	manager, err := ctrl.NewManager(env.Config, ctrl.Options{Metrics: metrics.Options{BindAddress: "0"}})
	Expect(err).NotTo(HaveOccurred())
	cached = manager.GetClient()
	Expect(Setup(ctx, manager, Options{Namespace: system, Image: "image"})).To(Succeed())
	running, stop := context.WithCancel(context.Background())
	DeferCleanup(stop)
	go func() {
		defer GinkgoRecover()
		Expect(manager.Start(running)).To(Succeed())
	}()
})

// fresh returns a function that reads the object again.
func fresh[T client.Object](object T) func(context.Context) (T, error) {
	return func(ctx context.Context) (T, error) {
		current := object.DeepCopyObject().(T)
		return current, api.Get(ctx, client.ObjectKeyFromObject(object), current)
	}
}

func awaitGone(ctx context.Context, object client.Object) {
	GinkgoHelper()
	Eventually(ctx, func() error { return api.Get(ctx, client.ObjectKeyFromObject(object), object) }).
		Should(MatchError(apierrors.IsNotFound, "IsNotFound"))
}

func eventsOf(pod *corev1.Pod) func(context.Context) ([]corev1.Event, error) {
	return func(ctx context.Context) ([]corev1.Event, error) {
		var events corev1.EventList
		err := api.List(ctx, &events, client.MatchingFields{"involvedObject.name": pod.Name})
		return events.Items, err
	}
}

func setPodStatus(ctx context.Context, pod *corev1.Pod, status corev1.PodStatus) {
	GinkgoHelper()
	patch := client.MergeFrom(pod.DeepCopy())
	pod.Status = status
	Expect(api.Status().Patch(ctx, pod, patch)).To(Succeed())
}

var _ = Describe("A VolumeAttachment", func() {
	var (
		name       string
		volume     *v1alpha1.ECVolume
		attachment *storagev1.VolumeAttachment
		pod        *corev1.Pod
	)
	haveGeneration := func(generation string) OmegaMatcher {
		return HaveField("ObjectMeta.Annotations", HaveKeyWithValue(generationAnnotation, generation))
	}
	attachPV := func(ctx context.Context, pv string) {
		attachment = &storagev1.VolumeAttachment{
			ObjectMeta: metav1.ObjectMeta{Name: name},
			Spec: storagev1.VolumeAttachmentSpec{
				Attacher: names.Driver, NodeName: name, Source: storagev1.VolumeAttachmentSource{PersistentVolumeName: &pv},
			},
		}
		Expect(api.Create(ctx, attachment)).To(Succeed())
		pod = &corev1.Pod{ObjectMeta: metav1.ObjectMeta{Namespace: system, Name: podName(attachment)}}
	}
	attach := func(ctx context.Context) { attachPV(ctx, name) }
	// serve plays the kubelet.
	serve := func(ctx context.Context) (generation string) {
		Eventually(ctx, func(g Gomega) {
			next := &corev1.Pod{}
			g.Expect(api.Get(ctx, client.ObjectKeyFromObject(pod), next)).To(Succeed())
			g.Expect(next.UID).NotTo(Equal(pod.UID))
			pod = next
		}).Should(Succeed())
		setPodStatus(ctx, pod, corev1.PodStatus{Phase: corev1.PodRunning, ContainerStatuses: []corev1.ContainerStatus{{Name: "engine", Ready: true}}})
		generation = pod.Annotations[generationAnnotation]
		Eventually(ctx, fresh(attachment)).Should(HaveField("Status",
			storagev1.VolumeAttachmentStatus{Attached: true, AttachmentMetadata: map[string]string{"generation": generation, "pv": name}}))
		return generation
	}
	consumer := func(ctx context.Context, node, claim string, owners ...metav1.OwnerReference) *corev1.Pod {
		pod := &corev1.Pod{
			ObjectMeta: metav1.ObjectMeta{Namespace: users, GenerateName: "app-", OwnerReferences: owners},
			Spec: corev1.PodSpec{NodeName: node, Containers: []corev1.Container{{Name: "app", Image: "app"}}, Volumes: []corev1.Volume{{
				Name: "data", VolumeSource: corev1.VolumeSource{PersistentVolumeClaim: &corev1.PersistentVolumeClaimVolumeSource{ClaimName: claim}},
			}}},
		}
		Expect(api.Create(ctx, pod)).To(Succeed())
		return pod
	}
	replicaSet := metav1.OwnerReference{APIVersion: "apps/v1", Kind: "ReplicaSet", Name: "app", UID: "uid", Controller: new(true)}
	beDeleted := HaveField("ObjectMeta.DeletionTimestamp", Not(BeNil()))

	BeforeEach(func(ctx SpecContext) {
		name = rand.String(10)
		size := resource.MustParse("1Gi")
		Expect(api.Create(ctx, &corev1.Node{ObjectMeta: metav1.ObjectMeta{Name: name}})).To(Succeed())
		volume = &v1alpha1.ECVolume{ObjectMeta: metav1.ObjectMeta{Namespace: users, Name: name}, Spec: v1alpha1.ECVolumeSpec{
			N: 2, K: 1, Capacity: size,
			PriorityClassName: "from-the-spec", NodeSelector: map[string]string{"from-the-spec": "x"},
			Tolerations: []corev1.Toleration{{Key: "from-the-spec"}}, ImagePullSecrets: []corev1.LocalObjectReference{{Name: "from-the-spec"}},
		}}
		Expect(api.Create(ctx, volume)).To(Succeed())
		volume.Status = v1alpha1.ECVolumeStatus{
			VolumeID: "id", Capacity: &size, AttachmentGeneration: 4, Shards: []v1alpha1.ShardStatus{{Address: "a:1"}, {Index: 1}},
		}
		Expect(api.Status().Update(ctx, volume)).To(Succeed())
		Expect(api.Create(ctx, &corev1.PersistentVolume{ObjectMeta: metav1.ObjectMeta{Name: name}, Spec: corev1.PersistentVolumeSpec{
			Capacity:    corev1.ResourceList{corev1.ResourceStorage: size},
			AccessModes: []corev1.PersistentVolumeAccessMode{corev1.ReadWriteOnce},
			ClaimRef:    &corev1.ObjectReference{Namespace: users, Name: name},
			PersistentVolumeSource: corev1.PersistentVolumeSource{
				CSI: &corev1.CSIPersistentVolumeSource{Driver: names.Driver, VolumeHandle: users + "/" + name},
			},
		}})).To(Succeed())
	})

	It("gets a pod that takes nothing from the spec, and follows the status", func(ctx SpecContext) {
		attach(ctx)
		serve(ctx)
		Expect(pod.String()).To(And(ContainSubstring(names.AttachmentSecret(string(volume.UID))), Not(ContainSubstring("from-the-spec"))))
		Expect(metav1.IsControlledBy(pod, attachment)).To(BeTrue())

		volume.Status.Shards[1].Address, volume.Status.Capacity = "b:2", new(resource.MustParse("2Gi"))
		Expect(api.Status().Update(ctx, volume)).To(Succeed())
		Eventually(ctx, fresh(pod)).Should(HaveField("ObjectMeta.Annotations",
			HaveKeyWithValue(configAnnotation, `{"shards":["a:1","b:2"],"capacity":2147483648}`)))
	})

	It("is released only after its pod, and the next one has a higher generation", func(ctx SpecContext) {
		attach(ctx)
		first := serve(ctx)
		Expect(strconv.Atoi(first)).To(BeNumerically(">", 4))
		budget := &policyv1.PodDisruptionBudget{}
		Expect(api.Get(ctx, client.ObjectKeyFromObject(pod), budget)).To(Succeed())

		Expect(api.Delete(ctx, attachment)).To(Succeed())
		Eventually(ctx, fresh(pod)).Should(And(beDeleted, haveGeneration(first)))
		Consistently(ctx, fresh(attachment)).WithTimeout(300 * time.Millisecond).Should(beDeleted)
		Expect(api.Delete(ctx, pod, client.GracePeriodSeconds(0))).To(Succeed())
		awaitGone(ctx, attachment)
		awaitGone(ctx, budget)

		attach(ctx)
		previous, _ := strconv.Atoi(first)
		Expect(strconv.Atoi(serve(ctx))).To(BeNumerically(">", previous))
	})

	It("restarts just the pods that a lost engine served, and that something will replace", func(ctx SpecContext) {
		attach(ctx)
		first := serve(ctx)
		served, bare := consumer(ctx, name, name, replicaSet), consumer(ctx, name, name)
		elsewhere, other := consumer(ctx, "elsewhere", name, replicaSet), consumer(ctx, name, "other", replicaSet)
		Expect(api.Delete(ctx, pod, client.GracePeriodSeconds(0))).To(Succeed())

		Expect(serve(ctx)).NotTo(Equal(first))
		Expect(fresh(served)(ctx)).To(beDeleted)
		for _, spared := range []*corev1.Pod{bare, elsewhere, other} {
			Expect(fresh(spared)(ctx)).NotTo(beDeleted)
		}
		Eventually(ctx, eventsOf(bare)).Should(ContainElement(HaveField("Reason", "AttachmentLost")))
	})

	It("restarts a running pod, but not a waiting one, when it is deleted by hand", func(ctx SpecContext) {
		attach(ctx)
		serve(ctx)
		running, waiting := consumer(ctx, name, name, replicaSet), consumer(ctx, name, name, replicaSet)
		setPodStatus(ctx, running, corev1.PodStatus{Conditions: []corev1.PodCondition{{Type: corev1.PodReadyToStartContainers, Status: corev1.ConditionTrue}}})
		Expect(api.Delete(ctx, attachment)).To(Succeed())
		Eventually(ctx, fresh(pod)).Should(beDeleted)
		Expect(fresh(running)(ctx)).To(beDeleted)
		Expect(fresh(waiting)(ctx)).NotTo(beDeleted)
	})

	It("is refused for a copy of the PV, and serves the original once its pod comes to that node", func(ctx SpecContext) {
		pv := &corev1.PersistentVolume{}
		Expect(api.Get(ctx, client.ObjectKey{Name: name}, pv)).To(Succeed())
		pv.Name, pv.ResourceVersion, pv.Spec.ClaimRef.Name = "copy-"+name, "", "copy"
		Expect(api.Create(ctx, pv)).To(Succeed())
		Eventually(ctx, func() error { return cached.Get(ctx, client.ObjectKeyFromObject(volume), &v1alpha1.ECVolume{}) }).Should(Succeed())
		waiting := consumer(ctx, name, "copy", replicaSet)
		attachPV(ctx, pv.Name)
		Eventually(ctx, fresh(attachment)).Should(HaveField("Status.AttachError", HaveField("Message", ContainSubstring("belongs to PV "+name))))
		Expect(fresh(attachment)(ctx)).To(HaveField("ObjectMeta.Finalizers", BeEmpty()))
		Expect(api.Get(ctx, client.ObjectKeyFromObject(pod), &corev1.Pod{})).To(MatchError(apierrors.IsNotFound, "IsNotFound"))

		served := consumer(ctx, name, name, replicaSet)
		serve(ctx)
		Expect(fresh(pv)(ctx)).To(HaveField("ObjectMeta.Annotations", BeEmpty()))
		Expect(api.Delete(ctx, pod, client.GracePeriodSeconds(0))).To(Succeed())
		Eventually(ctx, fresh(served)).Should(beDeleted)
		serve(ctx)
		Expect(fresh(waiting)(ctx)).NotTo(beDeleted)
	})

	It("tells its pod what the volume waits for, without making Kubernetes back off", func(ctx SpecContext) {
		volume.Status = v1alpha1.ECVolumeStatus{Conditions: []metav1.Condition{{
			Type: v1alpha1.ConditionProvisioned, Status: metav1.ConditionFalse, LastTransitionTime: metav1.Now(),
			Reason: "QuotaExceeded", Message: "exceeded quota: compute",
		}}}
		Expect(api.Status().Update(ctx, volume)).To(Succeed())
		Eventually(ctx, func() (string, error) {
			seen := &v1alpha1.ECVolume{}
			err := cached.Get(ctx, client.ObjectKeyFromObject(volume), seen)
			return seen.ResourceVersion, err
		}).Should(Equal(volume.ResourceVersion))
		waiting := consumer(ctx, name, name)
		attach(ctx)
		Eventually(ctx, eventsOf(waiting)).Should(ConsistOf(And(
			HaveField("Type", "Warning"), HaveField("Reason", "QuotaExceeded"), HaveField("Message", "ECVolume "+name+": exceeded quota: compute"))))
		Expect(fresh(attachment)(ctx)).To(HaveField("Status.AttachError", BeNil()))
	})

	It("says why it cannot attach", func(ctx SpecContext) {
		look := func() error { return cached.Get(ctx, client.ObjectKeyFromObject(volume), &v1alpha1.ECVolume{}) }
		Eventually(ctx, look).Should(Succeed())
		Expect(api.Delete(ctx, volume)).To(Succeed())
		Eventually(ctx, look).Should(MatchError(apierrors.IsNotFound, "IsNotFound"))
		attach(ctx)
		Eventually(ctx, fresh(attachment)).Should(HaveField("Status.AttachError", HaveField("Message", "ECVolume default/"+name+" does not exist")))
	})
})
