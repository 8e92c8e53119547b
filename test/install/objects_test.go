package install

import (
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	authorizationv1 "k8s.io/api/authorization/v1"
	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/rand"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/internal/kube/names"
)

const (
	adoption = `{"metadata":{"labels":{"app.kubernetes.io/managed-by":"ecvolume","app.kubernetes.io/component":"shard"}}}`
	// An object with this owner is deleted by the garbage collector.
	missingOwner = `{"metadata":{"ownerReferences":[{"apiVersion":"v1","kind":"Pod","name":"none","uid":"none"}]}}`
)

var _ = Describe("The operator's account", func() {
	var volume string
	BeforeEach(func() { volume = rand.String(10) })

	It("takes a volume through attaching, growing, a lost engine and deletion", func() {
		m := mount()
		Expect(env.Client.Status().Patch(ctx, m.volume, merge(`{"status":{"capacity":"2Gi"}}`))).To(Succeed())
		Eventually(func() string { return await(m.claim).Spec.Resources.Requests.Storage().String() }).Should(Equal("2Gi"))

		app := appPod(m.claim.Name)
		app.Spec.NodeName = m.node.Name
		create(app)
		m.keeper.report()
		Eventually(func() *metav1.Time { return await(app).DeletionTimestamp }).ShouldNot(BeNil())

		Expect(env.Client.Delete(ctx, m.volume)).To(Succeed())
		Expect(env.Client.Delete(ctx, m.attachment)).To(Succeed())
		Eventually(func() *metav1.Time { m.keeper.report(); return await(m.claim).DeletionTimestamp }).ShouldNot(BeNil())
		Expect(env.Client.Patch(ctx, m.claim, merge(`{"metadata":{"finalizers":null}}`))).To(Succeed())
		Eventually(func() *metav1.Time {
			m.keeper.report()
			return await(m.pv).DeletionTimestamp
		}).ShouldNot(BeNil())
	})

	It("fails a pod over from a silent node, and frees the volume of one that a person has deleted", func() {
		m := mount()
		newNode(corev1.ConditionTrue)
		const foreign = "kubernetes.io/csi/example.com^disk"
		inUse := func() []corev1.UniqueVolumeName { return await(m.node).Status.VolumesInUse }
		fall := func(pods ...*corev1.Pod) {
			for _, pod := range pods {
				pod.Spec.NodeName = m.node.Name
				create(pod)
			}
			Expect(env.Client.Status().Patch(ctx, m.node, merge(`{"status":{"volumesInUse":["kubernetes.io/csi/ecvolume.io^`+m.pv.Spec.CSI.VolumeHandle+`","`+foreign+`"],
				"conditions":[{"type":"Ready","status":"Unknown","lastTransitionTime":"2020-01-01T00:00:00Z"}]}}`))).To(Succeed())
		}
		Expect(env.Client.Status().Patch(ctx, m.volume, merge(
			`{"status":{"conditions":[{"type":"Ready","status":"True","reason":"Ready","message":"","lastTransitionTime":"2020-01-01T00:00:00Z"}]}}`))).To(Succeed())
		app := appPod(m.claim.Name)
		fall(app)
		Consistently(inUse, time.Second).Should(HaveLen(2))
		Expect(env.Client.Delete(ctx, app, client.GracePeriodSeconds(0))).To(Succeed())
		Eventually(inUse).Should(ConsistOf(BeEquivalentTo(foreign)))

		Expect(env.Client.Patch(ctx, m.volume, merge(`{"spec":{"mount":{"failover":true}}}`))).To(Succeed())
		mixed := appPod(m.claim.Name, "another")
		fall(mixed)
		Consistently(inUse, time.Second).Should(HaveLen(2))
		app = appPod(m.claim.Name)
		fall(app)
		Expect(env.Client.Delete(ctx, mixed, client.GracePeriodSeconds(0))).To(Succeed())
		Eventually(inUse).Should(ConsistOf(BeEquivalentTo(foreign)))
		Expect(env.Client.Get(ctx, client.ObjectKeyFromObject(app), app)).To(MatchError(apierrors.IsNotFound, "IsNotFound"))
	})

	It("changes nothing else of a node", func() {
		node := newNode(corev1.ConditionTrue)
		Expect(env.Client.Status().Patch(ctx, node, merge(`{"status":{"volumesInUse":["kubernetes.io/csi/example.com^disk"]}}`))).To(Succeed())
		for _, patch := range []string{
			`{"metadata":{"labels":{"a":"b"}}}`, `{"status":{"conditions":null}}`, `{"status":{"capacity":{"cpu":"9"}}}`, `{"status":{"volumesInUse":null}}`,
			`{"status":{"volumesInUse":["kubernetes.io/csi/example.com^disk","kubernetes.io/csi/ecvolume.io^a/b"]}}`,
		} {
			Expect(operator.Status().Patch(ctx, node, merge(patch))).To(beRefused("its own volumes out"), patch)
		}
	})

	// A patch would be a way to read: its answer is the whole object, and its errors quote values before any policy is asked.
	It("reads no Secret outside its namespace", func() {
		for _, verb := range []string{"get", "list", "watch", "patch"} {
			for _, namespace := range []string{tenant, ""} {
				Expect(may("ecvolume-operator", authorizationv1.ResourceAttributes{Verb: verb, Resource: "secrets", Namespace: namespace})).To(BeFalse(), verb)
			}
		}
		Expect(operator.List(ctx, &corev1.SecretList{}, client.InNamespace(home))).To(Succeed())
	})

	It("writes only the TLS Secrets of its volumes", func() {
		own := tlsSecret(ours(volume, names.ClientSecret(volume), names.CredentialsComponent))
		Expect(operator.Create(ctx, own)).To(Succeed())
		Expect(operator.Update(ctx, own)).To(Succeed())
		Expect(operator.Delete(ctx, own)).To(Succeed())

		refused := beRefused("only the TLS Secrets")
		Expect(operator.Create(ctx, tlsSecret(ours(volume, "ingress", names.CredentialsComponent)))).To(refused)
		for _, namespace := range []string{tenant, home} {
			token := &corev1.Secret{ObjectMeta: ours(volume, own.Name, names.CredentialsComponent), Type: corev1.SecretTypeServiceAccountToken}
			token.Namespace, token.Annotations = namespace, map[string]string{corev1.ServiceAccountNameKey: "default"}
			Expect(operator.Create(ctx, token)).To(refused)
		}
		namesake := create(tlsSecret(named(tenant, own.Name)))
		Expect(operator.Update(ctx, tlsSecret(ours(volume, own.Name, names.CredentialsComponent)))).To(refused)
		Expect(operator.Delete(ctx, namesake)).To(refused)
	})

	It("changes only its own pods, and never an image", func() {
		const newImage = `{"spec":{"containers":[{"name":"app","image":"other"}]}}`
		const condition = `{"status":{"conditions":[{"type":"ecvolume.io/any","status":"True"}]}}`
		app := create(appPod("data"))
		for _, patch := range []string{newImage, adoption, missingOwner} {
			Expect(operator.Patch(ctx, app, client.RawPatch("application/strategic-merge-patch+json", []byte(patch)))).To(beRefused("only its own pods"))
		}
		Expect(operator.Status().Patch(ctx, app, merge(condition))).To(beRefused("only its own pods"))

		shard := shardPod(volume)
		Expect(operator.Create(ctx, shard)).To(Succeed())
		Expect(operator.Patch(ctx, shard, merge(`{"metadata":{"annotations":{"karpenter.sh/do-not-disrupt":"true"}}}`))).To(Succeed())
		Expect(operator.Status().Patch(ctx, shard, merge(condition))).To(Succeed())
		changed := shard.DeepCopy()
		changed.Spec.Containers[0].Image = "other"
		Expect(operator.Patch(ctx, changed, client.MergeFrom(shard))).To(beRefused("may not change a pod's images"))
		Expect(operator.Delete(ctx, shard, client.GracePeriodSeconds(0))).To(Succeed())
	})

	It("deletes another's pod only if that has a PVC and a controller", func() {
		bare := appPod("data")
		bare.OwnerReferences = nil
		Expect(operator.Delete(ctx, create(bare))).To(beRefused("only its own pods"))
		Expect(operator.Delete(ctx, create(appPod()))).To(beRefused("only its own pods"))
		Expect(operator.Delete(ctx, create(appPod("data")))).To(Succeed())
		ephemeral := appPod("data")
		ephemeral.Spec.Volumes[0].VolumeSource = corev1.VolumeSource{Ephemeral: &corev1.EphemeralVolumeSource{
			VolumeClaimTemplate: &corev1.PersistentVolumeClaimTemplate{Spec: newClaim(theirs(tenant)).Spec},
		}}
		Expect(operator.Delete(ctx, create(ephemeral))).To(Succeed())
	})

	It("leaves others' Jobs alone, and their pods", func() {
		Expect(operator.Delete(ctx, create(jobOf(appPod())))).To(beRefused("only its own Jobs"))
		job := jobOf(shardPod(volume))
		job.Spec.Template.Labels = map[string]string{"app": "theirs"}
		job.Spec.ManualSelector, job.Spec.Selector = new(true), &metav1.LabelSelector{MatchLabels: job.Spec.Template.Labels}
		Expect(operator.Create(ctx, job)).To(beRefused("adopt no pods"))
	})

	It("leaves others' PVCs alone, but for the size of those on its volumes", func() {
		bound := func(driver string) *corev1.PersistentVolumeClaim {
			claim := newClaim(theirs(tenant))
			claim.Annotations = map[string]string{"volume.kubernetes.io/storage-provisioner": driver}
			claim.Spec.VolumeName, claim.Spec.StorageClassName = "pv", new("ecvolume-static")
			Expect(env.Client.Status().Patch(ctx, create(claim), merge(`{"status":{"phase":"Bound"}}`))).To(Succeed())
			return claim
		}
		const growth = `{"spec":{"resources":{"requests":{"storage":"2Gi"}}}}`
		provisioned, foreign := bound(names.Driver), create(newClaim(theirs(tenant)))
		Expect(operator.Patch(ctx, provisioned, merge(growth))).To(Succeed())
		Expect(operator.Patch(ctx, bound("example.com"), merge(growth))).To(beRefused("only its own PVCs"))
		Expect(operator.Patch(ctx, foreign, merge(`{"spec":{"volumeName":"pv"}}`))).To(beRefused("only its own PVCs"))
		for _, patch := range []string{adoption, missingOwner, `{"metadata":{"finalizers":null}}`} {
			Expect(operator.Patch(ctx, provisioned, merge(patch))).To(beRefused("only its own PVCs"))
		}
		Expect(operator.Delete(ctx, foreign)).To(beRefused("only its own PVCs"))

		clone := newClaim(ours(volume, names.Shard(volume, 0, 1), names.ShardComponent))
		clone.Spec.DataSource = &corev1.TypedLocalObjectReference{Kind: "PersistentVolumeClaim", Name: foreign.Name}
		Expect(operator.Create(ctx, clone)).To(beRefused("none that copies another"))
		Expect(operator.Create(ctx, newClaim(theirs(tenant)))).To(beRefused("only PVCs of its own"))
	})

	It("leaves other drivers' attachments alone", func() {
		foreign := create(newAttachment("example.com", "pv", "node"))
		Expect(operator.Status().Patch(ctx, foreign, merge(`{"status":{"attached":true}}`))).To(beRefused("its own driver"))
		Expect(operator.Delete(ctx, foreign)).To(beRefused("its own driver"))
	})

	It("holds up the eviction of none but its own pods", func() {
		everything := policyv1.PodDisruptionBudgetSpec{Selector: &metav1.LabelSelector{}}
		refused := beRefused("only its own budgets")
		Expect(operator.Create(ctx, &policyv1.PodDisruptionBudget{ObjectMeta: ours(volume, volume, names.ShardComponent), Spec: everything})).To(refused)
		Expect(operator.Delete(ctx, create(&policyv1.PodDisruptionBudget{ObjectMeta: theirs(tenant)}))).To(refused)
	})

	It("cannot exempt a namespace from the policies", func() {
		Expect(operator.Patch(ctx, &corev1.Namespace{ObjectMeta: named("", tenant)}, merge(exemption))).To(MatchError(apierrors.IsForbidden, "IsForbidden"))
	})
})

var _ = DescribeTable("Only the driver's own PVs are open to", func(account *client.WithWatch) {
	api, own := *account, newPV(names.Driver)
	Expect(api.Create(ctx, own)).To(Succeed())
	Expect(api.Patch(ctx, own, merge(`{"metadata":{"finalizers":null}}`))).To(Succeed())
	Expect(api.Delete(ctx, own)).To(Succeed())

	refused, host := beRefused("only the PVs of its own driver"), newPV(names.Driver)
	host.Spec.PersistentVolumeSource = corev1.PersistentVolumeSource{HostPath: hostVolume("/").HostPath}
	Expect(api.Create(ctx, host)).To(refused)
	Expect(api.Create(ctx, newPV("example.com"))).To(refused)
	foreign := create(newPV("example.com"))
	Expect(api.Patch(ctx, foreign, merge(`{"spec":{"claimRef":{"namespace":"tenant","name":"data-shard-0-1"}}}`))).To(refused)
	Expect(api.Delete(ctx, foreign)).To(refused)
},
	Entry("the operator", &operator),
	Entry("the CSI controller", &csiController),
)

var _ = It("The CSI controller's account changes a PVC's annotations and status, but not its spec", func() {
	claim := create(newClaim(theirs(tenant)))
	claim.Annotations = map[string]string{"volume.kubernetes.io/selected-node": "node"}
	Expect(csiController.Update(ctx, claim)).To(Succeed())
	Expect(csiController.Status().Patch(ctx, claim, merge(`{"status":{"capacity":{"storage":"1Gi"}}}`))).To(Succeed())
	claim.Spec.VolumeName = "pv"
	Expect(csiController.Update(ctx, claim)).To(beRefused("neither the spec nor the owners"))
})

var _ = It("A keeper's account changes its own report, and nothing else", func() {
	own, other := startKeeper("one"), startKeeper("another")
	own.report()
	refused := beRefused("only the report on its own pod")
	Expect(own.api.Patch(ctx, other.Pod, merge(`{"metadata":{"annotations":{"ecvolume.io/report":"{}"}}}`))).To(refused)
	for _, patch := range []string{
		`{"metadata":{"annotations":{"ecvolume.io/orders":"{}"}}}`, `{"metadata":{"annotations":null}}`, adoption, `{"spec":{"activeDeadlineSeconds":1}}`,
	} {
		Expect(own.api.Patch(ctx, own.Pod, merge(patch))).To(refused, patch)
	}
	// Where the API server checks owners itself, it refuses before the policy does.
	Expect(own.api.Patch(ctx, own.Pod, merge(missingOwner))).To(MatchError(ContainSubstring("is forbidden")))
	Expect(may("ecvolume-engines", authorizationv1.ResourceAttributes{Verb: "get", Resource: "secrets", Namespace: home})).To(BeFalse())
	Expect(may("ecvolume-engines", authorizationv1.ResourceAttributes{Verb: "patch", Resource: "pods", Namespace: tenant})).To(BeFalse())
})
