package ecvolume_test

import (
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	storagev1 "k8s.io/api/storage/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

func deletePolicy(spec *v1alpha1.ECVolumeSpec) { spec.DeletionPolicy = v1alpha1.DeletionPolicyDelete }

func privateSecrets() []string {
	return living(&corev1.SecretList{}, client.InNamespace(operatorNamespace), client.MatchingLabels{names.NamespaceLabel: c.name})()
}

var _ = Describe("A volume", func() {
	It("gets n shards on n nodes, is formatted once, and then costs no writes", func() {
		// A fraction is held behind a pointer, which must not reach the hash of the pods' template.
		v := apply("data", func(spec *v1alpha1.ECVolumeSpec) { spec.Resources.Limits.Memory = new(resource.MustParse("1.5Gi")) })
		Eventually(v.status).Should(beWhole())
		patch(v.object(), `{"spec":{"resources":{"limits":{"memory":"1.5Gi"}}}}`)
		Eventually(v.status).Should(HaveField("ObservedGeneration", int64(2)))
		Expect(v.status()).To(SatisfyAll(
			haveCondition(v1alpha1.ConditionReady, "Ready"),
			HaveField("TotalShards", int32(6)), HaveField("HealthyShards", int32(6)),
			HaveField("Tolerance", v1alpha1.Tolerance{Writes: 1, Data: 2}), HaveField("Capacity.String()", "16Mi"),
		))
		Expect(v.nodes(0, 1, 2, 3, 4, 5)).To(ConsistOf(c.name+"-0", c.name+"-1", c.name+"-2", c.name+"-3", c.name+"-4", c.name+"-5"))
		Expect(read(claim("data-shard-0-1")).OwnerReferences).To(BeEmpty())
		Expect(read(&policyv1.PodDisruptionBudget{ObjectMeta: objectMeta("data-shards")}).Spec.MinAvailable.IntValue()).To(Equal(5))
		Eventually(events).Should(ContainElements(HavePrefix("Formatted"), HavePrefix("Redundant")))
		v.write()

		By("losing the status and the operator")
		op.stop()
		id, blank := v.status().VolumeID, read(v.object())
		blank.Status = v1alpha1.ECVolumeStatus{}
		Expect(env.Client.Status().Update(ctx, blank)).To(Succeed())
		op = startOperator("ecvolume:old")
		Eventually(v.status).Should(SatisfyAll(beWhole(), HaveField("VolumeID", id), HaveField("Capacity.String()", "16Mi")))
		v.verify()

		By("starting an operator that has nothing to do")
		op.stop()
		op = startOperator("ecvolume:old")
		Consistently(op.writes.Load, "3s").Should(BeZero())
		Expect(op.secretChecks.Load()).To(BeNumerically("<=", 2), "one check of each Secret")
	})

	It("puts two shards on each of three nodes, stays writable without one, and replaces a disk on its full node", func() {
		c.power(ctx, corev1.ConditionFalse, c.name+"-3", c.name+"-4", c.name+"-5", c.name+"-6", c.name+"-7")
		v := filled("data", func(spec *v1alpha1.ECVolumeSpec) { spec.MaxShardsPerDomain = 2 })
		Expect(v.nodes(0, 1, 2, 3, 4, 5)).To(ConsistOf(c.name+"-0", c.name+"-0", c.name+"-1", c.name+"-1", c.name+"-2", c.name+"-2"))
		tamper(wipe, "data-shard-0-1")
		Eventually(v.status).Should(beWhole("data-shard-0-2"))
		v.powerOff(0)
		Eventually(v.status).Should(SatisfyAll(HaveField("HealthyShards", int32(4)), haveCondition(v1alpha1.ConditionReady, "Ready")))
		v.write()
	})

	It("passes its options to its pods, under the longest name", func() {
		name := strings.Repeat("a", 42) + "." + strings.Repeat("b", 20)
		tolerance := corev1.Toleration{Key: "storage", Operator: corev1.TolerationOpExists}
		for node := range c.nodes {
			patch(&corev1.Node{ObjectMeta: metav1.ObjectMeta{Name: node}}, `{"metadata":{"labels":{"disks":"fast"}}}`)
			c.locked(func() { read(c.nodes[node]) })
		}
		v := filled(name, func(spec *v1alpha1.ECVolumeSpec) {
			spec.NodeSelector, spec.Tolerations = map[string]string{"disks": "fast"}, []corev1.Toleration{tolerance}
			spec.Resources.Limits.Memory = new(resource.MustParse("256Mi"))
			spec.PriorityClassName, spec.ImagePullSecrets = "system-node-critical", []corev1.LocalObjectReference{{Name: "registry"}}
			spec.Repair.MaxBandwidth = new(resource.MustParse("100Mi"))
		})
		tamper(wipe, names.Shard(name, 0, 1))
		Eventually(v.status).Should(beWhole(names.Shard(name, 0, 2)))

		shard := read(pod(names.Shard(name, 0, 2))).Spec
		Expect(shard.NodeSelector).To(HaveKeyWithValue("disks", "fast"))
		Expect(ranJobs()[0]).To(haveArgs("--max-bandwidth=104857600"))
		Expect([]corev1.PodSpec{shard, ranJobs()[0].Spec.Template.Spec}).To(HaveEach(SatisfyAll(
			HaveField("Tolerations", ContainElement(tolerance)), HaveField("PriorityClassName", "system-node-critical"),
			HaveField("ImagePullSecrets", HaveLen(1)), HaveField("AutomountServiceAccountToken", HaveValue(BeFalse())),
			HaveField("Containers", HaveEach(HaveField("Resources.Limits", HaveKeyWithValue(corev1.ResourceMemory, resource.MustParse("256Mi"))))),
		)))
	})

	It("waits for a StorageClass, and refuses one of ECVolumes, also as the default", func() {
		ours := &storagev1.StorageClass{Provisioner: names.Driver, ObjectMeta: metav1.ObjectMeta{
			Name: c.name + "-ours", Annotations: map[string]string{"storageclass.kubernetes.io/is-default-class": "true"},
		}}
		Expect(env.Client.Create(ctx, ours)).To(Succeed())
		DeferCleanup(remove, ours)
		v := apply("data", func(spec *v1alpha1.ECVolumeSpec) { spec.StorageClassName = nil })
		Eventually(v.status).Should(haveCondition(v1alpha1.ConditionProvisioned, "StorageClassIsECVolume"))

		patch(v.object(), `{"spec":{"storageClassName":"`+c.name+`-later"}}`)
		Eventually(v.status).Should(haveCondition(v1alpha1.ConditionProvisioned, "StorageClassNotFound"))
		Expect(claims()).To(BeEmpty())

		Expect(env.Client.Create(ctx, &storagev1.StorageClass{ObjectMeta: metav1.ObjectMeta{Name: c.name + "-later"}, Provisioner: "example.com/disks"})).To(Succeed())
		Eventually(v.status).Should(beWhole())
	})

	It("leaves no PVCs in the way of a smaller code, if it never had enough nodes", func() {
		v := apply("data", func(spec *v1alpha1.ECVolumeSpec) { spec.BareN, spec.K = 9, 6 })
		Eventually(v.status).Should(haveCondition(v1alpha1.ConditionProvisioned, "Unschedulable"))
		v.delete()
		Expect(claims()).To(BeEmpty())
		Eventually(apply("data").status).Should(beWhole())
	})

	It("reports a name that someone else's object has, and leaves that alone", func() {
		theirs := &policyv1.PodDisruptionBudget{ObjectMeta: objectMeta(names.Budget("data"))}
		Expect(env.Client.Create(ctx, theirs)).To(Succeed())
		v := apply("data")
		Eventually(v.status).Should(HaveField("Conditions", ContainElement(HaveField("Message", ContainSubstring("does not belong to this ECVolume")))))
		Expect(read(theirs).Spec).To(BeZero())
	})

	It("grows its PVCs before itself, and not at all if they cannot", func() {
		v := filled("data")
		size := func(name string) int64 { return read(claim(name)).Spec.Resources.Requests.Storage().Value() }
		before := size("data-shard-0-1")
		patch(v.object(), `{"spec":{"capacity":"1Gi"}}`)
		Eventually(v.status).Should(haveCondition(v1alpha1.ConditionResized, "ExpansionNotSupported"))
		Expect(claims()).To(HaveEach(WithTransform(size, Equal(before))))

		patch(&storagev1.StorageClass{ObjectMeta: metav1.ObjectMeta{Name: c.name}}, `{"allowVolumeExpansion":true}`)
		Eventually(claims).Should(HaveEach(WithTransform(size, BeNumerically(">", 1<<30/4))))
		for _, name := range claims() {
			Expect(v.status().Capacity.String()).To(Equal("16Mi"))
			grown := read(claim(name))
			grown.Status.Capacity = grown.Spec.Resources.Requests
			Expect(env.Client.Status().Update(ctx, grown)).To(Succeed())
		}
		Eventually(v.status).Should(SatisfyAll(HaveField("Capacity.String()", "1Gi"), haveCondition(v1alpha1.ConditionResized, "Resized")))
	})

	It("comes back from retained PVCs, but not with another code", func() {
		v := filled("data")
		id, retained := v.status().VolumeID, claims()
		v.delete()
		Eventually(shardPods).Should(BeEmpty())
		Eventually(privateSecrets).Should(BeEmpty())

		apply("data", deletePolicy, func(spec *v1alpha1.ECVolumeSpec) { spec.K = 3 })
		Eventually(v.status).Should(haveCondition(v1alpha1.ConditionReady, "CodeMismatch"))
		Expect(shardPods()).To(BeEmpty())
		v.delete()
		Expect(claims()).To(Equal(retained))

		apply("data", func(spec *v1alpha1.ECVolumeSpec) { spec.Capacity = resource.MustParse("1Mi") })
		Eventually(v.status).Should(SatisfyAll(beWhole(), HaveField("VolumeID", id), HaveField("Capacity.String()", "16Mi")))
		Eventually(events).Should(ContainElement(HavePrefix("Adopted")))
		v.verify()
	})

	It("outlives its deletion while in use, and then leaves nothing under Delete", func() {
		v := filled("data", deletePolicy)
		patch(v.object(), `{"metadata":{"finalizers":["`+names.ShardsFinalizer+`","`+names.InUseFinalizer+`"]}}`)
		remove(v.object())
		tamper(wipe, "data-shard-0-1")
		Eventually(v.status).Should(SatisfyAll(HaveField("Phase", v1alpha1.PhaseTerminating), HaveField("LastRepair", Not(BeNil())), HaveField("HealthyShards", int32(6))))
		v.verify()

		v.powerOff(1)
		patch(v.object(), `{"metadata":{"finalizers":["`+names.ShardsFinalizer+`"]}}`)
		for _, left := range []func() []string{
			claims, privateSecrets, living(&corev1.PodList{}), living(&corev1.SecretList{}), living(&policyv1.PodDisruptionBudgetList{}),
		} {
			Eventually(left).Should(BeEmpty())
		}
	})

	It("takes a new image one shard at a time", func() {
		v := filled("data")
		op.stop()
		op = startOperator("ecvolume:new")
		Eventually(func(g Gomega) {
			var pods corev1.PodList
			Expect(env.Client.List(ctx, &pods, client.InNamespace(c.name), client.MatchingLabels{names.ComponentLabel: names.ShardComponent})).To(Succeed())
			serving := 0
			for _, pod := range pods.Items {
				if open, _ := haveGate(corev1.ConditionTrue).Match(pod); open && pod.DeletionTimestamp == nil {
					serving++
				}
			}
			Expect(serving).To(BeNumerically(">=", 5))
			g.Expect(serving).To(Equal(6))
			g.Expect(pods.Items).To(HaveEach(HaveField("Spec.Containers", HaveEach(HaveField("Image", "ecvolume:new")))))
		}).Should(Succeed())
		Eventually(v.status).Should(beWhole())
		v.verify()
	})

	It("restarts no second shard while the budget still counts the first as down", func() {
		v := filled("data")
		op.stop()
		gatesStuck.Store(true)
		DeferCleanup(gatesStuck.Store, false)
		op = startOperator("ecvolume:new")
		Eventually(v.status).Should(SatisfyAll(beWhole(), haveCondition(v1alpha1.ConditionProvisioned, "RequestFailed")))
		second := func() *corev1.Pod { return read(pod("data-shard-1-1")) }
		Consistently(second).Should(SatisfyAll(HaveField("DeletionTimestamp", BeNil()), HaveField("Spec.Containers", HaveEach(HaveField("Image", "ecvolume:old")))))
	})
})
