package ecvolume_test

import (
	"fmt"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"github.com/onsi/gomega/types"
	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/yaml"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
)

func amounts(text string) (list corev1.ResourceList) {
	Expect(yaml.Unmarshal([]byte(text), &list)).To(Succeed())
	return list
}

// setQuota also does the quota controller's part. From then on admission counts what is made, and nothing counts down.
func setQuota(hard, used string) {
	GinkgoHelper()
	quota := &corev1.ResourceQuota{ObjectMeta: objectMeta("team")}
	Expect(client.IgnoreAlreadyExists(env.Client.Create(ctx, quota))).To(Succeed())
	Eventually(func() error {
		read(quota).Spec.Hard = amounts(hard)
		if err := env.Client.Update(ctx, quota); err != nil {
			return err
		}
		quota.Status = corev1.ResourceQuotaStatus{Hard: amounts(hard), Used: amounts(used)}
		return env.Client.Status().Update(ctx, quota)
	}).Should(Succeed())
}

func setLimits(items string) {
	GinkgoHelper()
	limits := &corev1.LimitRange{ObjectMeta: objectMeta("team")}
	Expect(yaml.UnmarshalStrict([]byte(items), &limits.Spec.Limits)).To(Succeed())
	Expect(env.Client.Create(ctx, limits)).To(Succeed())
}

// awaitRefusal waits until admission knows of a rule, by a pod that breaks it.
func awaitRefusal(requests string) {
	GinkgoHelper()
	probe := pod("probe")
	probe.Spec.Containers = []corev1.Container{{Name: "probe", Image: "probe", Resources: corev1.ResourceRequirements{Requests: amounts(requests)}}}
	probe.Spec.SecurityContext = &corev1.PodSecurityContext{RunAsNonRoot: new(true), SeccompProfile: &corev1.SeccompProfile{Type: corev1.SeccompProfileTypeRuntimeDefault}}
	probe.Spec.Containers[0].SecurityContext = &corev1.SecurityContext{AllowPrivilegeEscalation: new(false), Capabilities: &corev1.Capabilities{Drop: []corev1.Capability{"ALL"}}}
	Eventually(func() error { return env.Client.Create(ctx, probe.DeepCopy(), client.DryRunAll) }).Should(MatchError(MatchRegexp("quota|usage|limit")))
}

func small(spec *v1alpha1.ECVolumeSpec) { spec.BareN, spec.K, spec.T = 3, 2, 1 }

func haveMessage(kind, reason, words string) types.GomegaMatcher {
	return HaveField("Conditions", ContainElement(SatisfyAll(HaveField("Type", kind), HaveField("Reason", reason), HaveField("Message", ContainSubstring(words)))))
}

func resourcesOf(name string) string {
	resources := read(pod(name)).Spec.Containers[0].Resources
	return fmt.Sprint(resources.Requests.Cpu(), resources.Requests.Memory(), resources.Limits.Cpu(), resources.Limits.Memory())
}

var _ = Describe("A volume in a namespace with rules", func() {
	DescribeTable("fits its pods to a LimitRange", func(limits, chosen, want string) {
		setLimits(limits)
		awaitRefusal("{cpu: 100, memory: 1Mi}")
		apply("data", small, func(spec *v1alpha1.ECVolumeSpec) {
			Expect(yaml.UnmarshalStrict([]byte(chosen), &spec.Resources)).To(Succeed())
		})
		Eventually(shardPods).Should(HaveLen(3))
		Expect(resourcesOf("data-shard-0-1")).To(Equal(want))
	},
		Entry("with a default too small for a repair", "[{type: Container, default: {cpu: 100m, memory: 64Mi}}]", "{}", "10m 32Mi 500m 256Mi"),
		Entry("with a generous default", "[{type: Container, default: {cpu: 2, memory: 1Gi}}]", "{}", "10m 32Mi 2 1Gi"),
		Entry("with a wide range", "[{type: Container, min: {cpu: 50m, memory: 300Mi}, max: {cpu: 8, memory: 8Gi}}]", "{}", "50m 300Mi 500m 300Mi"),
		Entry("with a narrow one", "[{type: Pod, max: {cpu: 200m, memory: 200Mi}}]", "{}", "10m 32Mi 200m 200Mi"),
		Entry("with a ratio", "[{type: Container, maxLimitRequestRatio: {cpu: 3, memory: 2}}]", "{}", "167m 128Mi 500m 256Mi"),
		Entry("around its owner's choices", "[{type: Container, maxLimitRequestRatio: {cpu: 3, memory: 2}}]",
			"{requests: {cpu: 100m}, limits: {memory: 1Gi}}", "100m 1Gi 300m 1Gi"),
	)

	It("asks for disks no smaller than a LimitRange allows", func() {
		setLimits("[{type: PersistentVolumeClaim, min: {storage: 1Gi}}]")
		apply("data", small)
		Eventually(claims).Should(HaveLen(3))
		Expect(read(claim("data-shard-0-1")).Spec.Resources.Requests.Storage().String()).To(Equal("1Gi"))
	})

	It("starts and heals under a quota that demands limits, and says when it is used up", func() {
		const none = "{limits.cpu: 0, limits.memory: 0}"
		setQuota("{limits.cpu: 1, limits.memory: 10Gi}", none)
		awaitRefusal("{}")
		v := apply("data", small)
		Eventually(v.status).Should(haveMessage(v1alpha1.ConditionProvisioned, "QuotaExceeded", "exceeded quota: team"))

		By("having room for a replacement, but not for its repair")
		setQuota("{limits.cpu: 2, limits.memory: 10Gi}", "{limits.cpu: 1, limits.memory: 0}")
		Eventually(v.status).Should(beWhole())
		tamper(wipe, "data-shard-0-1")
		Eventually(v.status).Should(haveMessage(v1alpha1.ConditionProvisioned, "QuotaExceeded", `"data-repair" is forbidden`))
		Expect(living(&batchv1.JobList{})()).To(BeEmpty())
		setQuota("{limits.cpu: 2, limits.memory: 10Gi}", none)
		Eventually(v.status).Should(beWhole("data-shard-0-2"))
	})

	It("stops no pod whose successor would be refused, and one whose successor just fits", func() {
		v := filled("data", small)
		first := read(pod("data-shard-0-1")).UID
		setQuota("{limits.cpu: 100m}", "{limits.cpu: 0}")
		awaitRefusal("{}")
		patch(v.object(), `{"spec":{"podLabels":{"team":"a"}}}`)
		Eventually(v.status).Should(SatisfyAll(beWhole(), haveMessage(v1alpha1.ConditionProvisioned, "QuotaExceeded", "shard 0 keeps its old pod")))
		Expect(read(pod("data-shard-0-1"))).To(SatisfyAll(HaveField("UID", first), HaveField("DeletionTimestamp", BeNil())))

		setQuota("{pods: 3}", "{pods: 3}")
		Eventually(shardPods).ShouldNot(ContainElement("data-shard-0-1"))
	})

	It("leaves the user and groups to OpenShift", func() {
		patch(&corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: c.name}}, `{"metadata":{"annotations":{"openshift.io/sa.scc.uid-range":"1000650000/10000"}}}`)
		op.stop()
		op = startOperator("ecvolume:old")
		apply("data", small)
		Eventually(shardPods).Should(HaveLen(3))
		Expect(read(pod("data-shard-0-1")).Spec.SecurityContext).To(SatisfyAll(
			HaveField("RunAsUser", BeNil()), HaveField("RunAsGroup", BeNil()), HaveField("FSGroup", BeNil()), HaveField("RunAsNonRoot", HaveValue(BeTrue()))))
	})
})
