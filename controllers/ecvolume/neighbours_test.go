package ecvolume_test

import (
	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"golang.org/x/sys/unix"
	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/client-go/discovery"
	"sigs.k8s.io/yaml"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

const safeToEvict = "cluster-autoscaler.kubernetes.io/safe-to-evict"

// installKarpenter makes the kind by which the operator knows it, until the spec ends.
func installKarpenter() {
	GinkgoHelper()
	var definition unstructured.Unstructured
	Expect(yaml.Unmarshal([]byte(`{apiVersion: apiextensions.k8s.io/v1, kind: CustomResourceDefinition, metadata: {name: nodepools.karpenter.sh},
  spec: {group: karpenter.sh, scope: Cluster, names: {kind: NodePool, plural: nodepools},
    versions: [{name: v1, served: true, storage: true, schema: {openAPIV3Schema: {type: object}}}]}}`), &definition.Object)).To(Succeed())
	Expect(env.Client.Create(ctx, &definition)).To(Succeed())
	listed := func() ([]metav1.APIGroup, error) {
		groups, err := discovery.NewDiscoveryClientForConfigOrDie(env.Config).ServerGroups()
		if err != nil {
			return nil, err
		}
		return groups.Groups, nil
	}
	Eventually(listed).Should(ContainElement(HaveField("Name", "karpenter.sh")))
	DeferCleanup(func() {
		remove(&definition)
		Eventually(listed).ShouldNot(ContainElement(HaveField("Name", "karpenter.sh")))
	})
}

var _ = Describe("A volume beside other systems", func() {
	It("keeps a mesh out of its pods, and is not held up by one that gets in", func() {
		c.locked(func() { c.sidecars = true })
		first := filled("first", small, func(spec *v1alpha1.ECVolumeSpec) {
			spec.PodLabels = map[string]v1alpha1.LabelValue{"team": "a"}
			spec.PodAnnotations = map[string]v1alpha1.AnnotationValue{"linkerd.io/inject": "enabled"}
		})
		second := filled("second", small)
		tamper(wipe, "first-shard-0-1")
		Eventually(first.status).Should(SatisfyAll(beWhole("first-shard-0-2"), HaveField("LastRepair.Error", ""), HaveField("LastRepair.RebuiltBytes", Not(BeZero()))))
		By("handing on the only turn")
		tamper(wipe, "second-shard-0-1")
		Eventually(second.status).Should(beWhole("second-shard-0-2"))
		Eventually(living(&batchv1.JobList{})).Should(BeEmpty())

		Expect([]metav1.ObjectMeta{read(pod("first-shard-1-1")).ObjectMeta, ranJobs()[0].Spec.Template.ObjectMeta}).To(HaveEach(SatisfyAll(
			HaveField("Labels", SatisfyAll(HaveKeyWithValue("team", "a"), HaveKeyWithValue("sidecar.istio.io/inject", "false"))),
			HaveField("Annotations", HaveKeyWithValue("linkerd.io/inject", "enabled")),
		)))
		Expect(read(pod("second-shard-1-1")).Annotations).To(HaveKeyWithValue("linkerd.io/inject", "disabled"))
	})

	It("holds the nodes of local disks, and names none to Karpenter", func() {
		installKarpenter()
		op.stop()
		op = startOperator("ecvolume:old")
		c.power(ctx, corev1.ConditionFalse, c.name+"-3", c.name+"-4", c.name+"-5", c.name+"-6", c.name+"-7")
		v := filled("data", small)
		Expect(read(pod("data-shard-0-1")).Annotations).To(SatisfyAll(HaveKeyWithValue(safeToEvict, "false"), HaveKeyWithValue("karpenter.sh/do-not-disrupt", "true")))
		patch(pod("data-shard-1-1"), `{"metadata":{"annotations":{"`+safeToEvict+`":null}}}`) // as the first release made it
		Eventually(func() map[string]string { return read(pod("data-shard-1-1")).Annotations }).Should(HaveKey(safeToEvict))

		holdJobs()
		patch(claim("data-shard-0-1"), `{"metadata":{"annotations":{"`+v1alpha1.ReplaceAnnotation+`":"true"}}}`)
		Eventually(v.status).Should(HaveField("Shards", ContainElement(HaveField("Replacement", "data-shard-0-2"))))
		Eventually(shardPods).Should(ContainElement("data-shard-0-2"))
		Expect(read(pod("data-shard-0-2")).Spec.Affinity).To(SatisfyAll(
			HaveField("NodeAffinity", BeNil()),
			HaveField("PodAntiAffinity.RequiredDuringSchedulingIgnoredDuringExecution", ConsistOf(HaveField("LabelSelector.MatchLabels", HaveKeyWithValue(names.DiskLabel, "0-1")))),
		))
	})

	DescribeTable("on disks that any node can reach, when a node is lost", func(attached bool, shard string, repairs int) {
		driver := &storagev1.CSIDriver{ObjectMeta: metav1.ObjectMeta{Name: c.name}, Spec: storagev1.CSIDriverSpec{AttachRequired: &attached}}
		Expect(env.Client.Create(ctx, driver)).To(Succeed())
		c.locked(func() { c.cloudDisks = true })
		v := filled("data", noGrace)
		Eventually(func() bool { return read(pod("data-shard-0-1")).Annotations[safeToEvict] == "" }).Should(Equal(attached))
		lost := v.nodes(0)[0]
		v.powerOff(0)
		Eventually(v.status).Should(SatisfyAll(beWhole(shard), HaveField("Shards", Not(ContainElement(HaveField("Node", lost))))))
		Expect(ranJobs()).To(HaveLen(repairs))
		v.verify()
	},
		Entry("reattaches one that Kubernetes attaches", true, "data-shard-0-1", 0),
		Entry("rebuilds one that nothing would fence", false, "data-shard-0-2", 1),
	)

	It("says when shards of several volumes count on the same free space", func() {
		var stat unix.Statfs_t
		Expect(unix.Statfs(c.dir, &stat)).To(Succeed())
		// Each shard needs two thirds of the disk, which no other test fills or frees by a third.
		twoThirds := func(spec *v1alpha1.ECVolumeSpec) {
			spec.Capacity = *resource.NewQuantity(min(int64(stat.Bavail)*stat.Bsize*10/9>>20<<20, 16<<40), resource.BinarySI)
		}
		first := apply("first", small, twoThirds)
		Eventually(first.status).Should(SatisfyAll(beWhole(), haveCondition(v1alpha1.ConditionSpacious, "Spacious")))
		second := apply("second", small, twoThirds, deletePolicy)
		Eventually(second.status).Should(haveMessage(v1alpha1.ConditionSpacious, "DiskOvercommitted", "shards 0, 1, 2"))
		op.stop()
		op = startOperator("ecvolume:old") // which surveys at once
		Eventually(first.status).Should(haveCondition(v1alpha1.ConditionSpacious, "DiskOvercommitted"))
		second.delete()
		op.stop()
		op = startOperator("ecvolume:old")
		Eventually(first.status).Should(haveCondition(v1alpha1.ConditionSpacious, "Spacious"))
	})
})
