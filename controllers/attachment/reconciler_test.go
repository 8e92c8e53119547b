package attachment

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	storagev1 "k8s.io/api/storage/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/rand"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"
	metrics "sigs.k8s.io/controller-runtime/pkg/metrics/server"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/kube/csi/orders"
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
	manager, err := ctrl.NewManager(env.Config, ctrl.Options{Metrics: metrics.Options{BindAddress: "0"}})
	Expect(err).NotTo(HaveOccurred())
	cached = manager.GetClient()
	Expect(Setup(ctx, manager, Options{Namespace: system})).To(Succeed())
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
		keys       *corev1.Secret
		keeper     *playedKeeper
	)
	attachPV := func(ctx context.Context, pv string) {
		attachment = &storagev1.VolumeAttachment{
			ObjectMeta: metav1.ObjectMeta{Name: name},
			Spec: storagev1.VolumeAttachmentSpec{
				Attacher: names.Driver, NodeName: name, Source: storagev1.VolumeAttachmentSource{PersistentVolumeName: &pv},
			},
		}
		Expect(api.Create(ctx, attachment)).To(Succeed())
	}
	attach := func(ctx context.Context) { attachPV(ctx, name) }
	serve := func(ctx context.Context) orders.Spec {
		GinkgoHelper()
		spec := keeper.takeOrder(ctx)
		Eventually(ctx, fresh(attachment)).Should(HaveField("Status",
			storagev1.VolumeAttachmentStatus{Attached: true, AttachmentMetadata: map[string]string{"generation": fmt.Sprint(spec.Generation), "pv": name}}))
		return spec
	}
	engine := func(ctx context.Context) (*Engine, error) {
		return FindEngine(ctx, api, system, client.ObjectKeyFromObject(volume))
	}
	beAt := func(ip string) OmegaMatcher {
		return WithTransform(func(e *Engine) string { return e.Address(1) }, Equal(ip+":1"))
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
		}}
		Expect(api.Create(ctx, volume)).To(Succeed())
		volume.Status = v1alpha1.ECVolumeStatus{
			VolumeID: "id", Capacity: &size, AttachmentGeneration: 4, Shards: []v1alpha1.ShardStatus{{Address: "a:1"}, {Index: 1}},
		}
		Expect(api.Status().Update(ctx, volume)).To(Succeed())
		keys = &corev1.Secret{
			ObjectMeta: metav1.ObjectMeta{Namespace: system, Name: names.AttachmentSecret(string(volume.UID)), Labels: volumeLabels(client.ObjectKeyFromObject(volume))},
			Data:       map[string][]byte{names.KeyKey: []byte("key of " + name)},
		}
		Expect(api.Create(ctx, keys)).To(Succeed())
		keeper = playKeeper(ctx, system, name, "127.0.0.2")
		Expect(api.Create(ctx, &corev1.PersistentVolume{ObjectMeta: metav1.ObjectMeta{Name: name}, Spec: corev1.PersistentVolumeSpec{
			Capacity:    corev1.ResourceList{corev1.ResourceStorage: size},
			AccessModes: []corev1.PersistentVolumeAccessMode{corev1.ReadWriteOnce},
			ClaimRef:    &corev1.ObjectReference{Namespace: users, Name: name},
			PersistentVolumeSource: corev1.PersistentVolumeSource{
				CSI: &corev1.CSIPersistentVolumeSource{Driver: names.Driver, VolumeHandle: users + "/" + name},
			},
		}})).To(Succeed())
	})

	It("gives its keys to its own node's keeper alone, and has the engine follow the volume", func(ctx SpecContext) {
		elsewhere, impostor := playKeeper(ctx, system, "elsewhere", "127.0.0.3"), playKeeper(ctx, users, name, "127.0.0.4")
		attach(ctx)
		Expect(serve(ctx)).To(And(HaveField("Handle", users+"/"+name), HaveField("Keys.Key", BeEquivalentTo("key of "+name))))
		Eventually(ctx, keeper.orders).Should(HaveField("Run", BeEmpty()))
		Eventually(ctx, engine).Should(And(beAt("127.0.0.2"), HaveField("Serves", true)))

		volume.Status.Shards[1].Address, volume.Status.Capacity = "b:2", new(resource.MustParse("2Gi"))
		Expect(api.Status().Update(ctx, volume)).To(Succeed())
		Expect(keeper.takeOrder(ctx).Config).To(MatchJSON(`{"shards":["a:1","b:2"],"capacity":2147483648,"trimInterval":86400000000000}`))
		volume.Spec.Mount = v1alpha1.MountSpec{MaxIOPS: 10, MaxBandwidth: new(resource.MustParse("1Mi")), IODeadline: &metav1.Duration{Duration: time.Minute}}
		Expect(api.Update(ctx, volume)).To(Succeed())
		Expect(keeper.takeOrder(ctx).Config).To(ContainSubstring(`"limits":{"iops":10,"bandwidth":1048576,"deadline":60000000000}`))
		keys.Data[names.KeyKey] = []byte("renewed")
		Expect(api.Update(ctx, keys)).To(Succeed())
		Expect(keeper.takeOrder(ctx).Keys.Key).To(BeEquivalentTo("renewed"))
		Expect(elsewhere.orders(ctx)).To(BeZero())
		Expect(impostor.orders(ctx)).To(BeZero())
	})

	It("is released only after its engine, and the next one has a higher generation", func(ctx SpecContext) {
		attach(ctx)
		first := serve(ctx).Generation
		Expect(first).To(BeNumerically(">", 4))
		Expect(api.Delete(ctx, attachment)).To(Succeed())
		Consistently(ctx, fresh(attachment)).WithTimeout(300 * time.Millisecond).Should(beDeleted)
		keeper.takeStop(ctx)
		awaitGone(ctx, attachment)
		Expect(engine(ctx)).To(BeNil())

		attach(ctx)
		Expect(serve(ctx).Generation).To(BeNumerically(">", first))
	})

	It("goes on through a change of keepers, and not through its node's restart", func(ctx SpecContext) {
		attach(ctx)
		first, served := serve(ctx), consumer(ctx, name, name, replicaSet)
		Expect(api.Delete(ctx, keeper.pod, client.GracePeriodSeconds(0))).To(Succeed())
		keeper = playKeeper(ctx, system, name, "127.0.0.5", keeper.report.Engines...)
		Eventually(ctx, engine).Should(And(beAt("127.0.0.5"), HaveField("Serves", true)))
		Expect(fresh(served)(ctx)).NotTo(beDeleted)

		keeper = playKeeper(ctx, system, name, "127.0.0.6")
		Expect(serve(ctx).Generation).To(BeNumerically(">", first.Generation))
		Expect(fresh(served)(ctx)).To(beDeleted)
	})

	It("is not ended by the report that a keeper left when it crashed earlier", func(ctx SpecContext) {
		keeper = playKeeper(ctx, system, name, "127.0.0.5")
		attach(ctx)
		serve(ctx)
		Eventually(ctx, keeper.orders).Should(HaveField("Run", BeEmpty()))
		keeper.report = orders.Report{}
		keeper.say(ctx)
		Consistently(ctx, fresh(attachment)).WithTimeout(time.Second).Should(HaveField("Status.AttachmentMetadata", Not(BeEmpty())))
	})

	It("has an engine stopped that nothing is attached for", func(ctx SpecContext) {
		keeper.say(ctx, orders.Engine{ID: "left over", Ready: true})
		keeper.takeStop(ctx)
	})

	It("keeps a pod of the first release to its end, and then turns to the keeper", func(ctx SpecContext) {
		pod := &corev1.Pod{
			ObjectMeta: metav1.ObjectMeta{
				Namespace: system, Name: podName(&storagev1.VolumeAttachment{ObjectMeta: metav1.ObjectMeta{Name: name}}), Annotations: map[string]string{generationAnnotation: "4"},
			},
			Spec: corev1.PodSpec{NodeName: name, Containers: []corev1.Container{{Name: "engine", Image: "first"}}},
		}
		budget := &policyv1.PodDisruptionBudget{ObjectMeta: metav1.ObjectMeta{Namespace: system, Name: pod.Name}}
		Expect(errors.Join(api.Create(ctx, budget), api.Create(ctx, pod))).To(Succeed())
		setPodStatus(ctx, pod, corev1.PodStatus{Phase: corev1.PodRunning, ContainerStatuses: []corev1.ContainerStatus{{Name: "engine", Ready: true}}})
		Eventually(ctx, func() error { return cached.Get(ctx, client.ObjectKeyFromObject(pod), &corev1.Pod{}) }).Should(Succeed())
		attach(ctx)
		Eventually(ctx, fresh(pod)).Should(HaveField("ObjectMeta.Annotations", HaveKeyWithValue(configAnnotation, HavePrefix(`{"shards":["a:1",""]`))))
		Expect(keeper.orders(ctx)).To(BeZero())

		Expect(api.Delete(ctx, pod, client.GracePeriodSeconds(0))).To(Succeed())
		// Any news will do: this pod has no owner to wake.
		keeper.say(ctx, orders.Engine{ID: "left over"})
		Expect(serve(ctx).Generation).To(BeNumerically(">", 4))
		awaitGone(ctx, budget)
	})

	It("restarts just the pods that a lost engine served, and that something will replace", func(ctx SpecContext) {
		attach(ctx)
		first := serve(ctx)
		served, bare := consumer(ctx, name, name, replicaSet), consumer(ctx, name, name)
		elsewhere, other := consumer(ctx, "elsewhere", name, replicaSet), consumer(ctx, name, "other", replicaSet)
		keeper.fail(ctx)
		keeper.takeStop(ctx)

		Expect(serve(ctx).Generation).To(BeNumerically(">", first.Generation))
		Expect(fresh(served)(ctx)).To(beDeleted)
		for _, spared := range []*corev1.Pod{bare, elsewhere, other} {
			Expect(fresh(spared)(ctx)).NotTo(beDeleted)
		}
		Eventually(ctx, eventsOf(bare)).Should(ContainElement(And(HaveField("Reason", "AttachmentLost"), HaveField("Message", ContainSubstring("it was fenced")))))
	})

	It("restarts a running pod, but not a waiting one, when it is deleted by hand", func(ctx SpecContext) {
		attach(ctx)
		serve(ctx)
		running, waiting := consumer(ctx, name, name, replicaSet), consumer(ctx, name, name, replicaSet)
		setPodStatus(ctx, running, corev1.PodStatus{Conditions: []corev1.PodCondition{{Type: corev1.PodReadyToStartContainers, Status: corev1.ConditionTrue}}})
		Expect(api.Delete(ctx, attachment)).To(Succeed())
		keeper.takeStop(ctx)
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
		Expect(keeper.orders(ctx)).To(BeZero())

		served := consumer(ctx, name, name, replicaSet)
		serve(ctx)
		Expect(fresh(pv)(ctx)).To(HaveField("ObjectMeta.Annotations", BeEmpty()))
		keeper.fail(ctx)
		Eventually(ctx, fresh(served)).Should(beDeleted)
		keeper.takeStop(ctx)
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
