//go:build e2e

package e2e

import (
	"context"
	"os"
	"path/filepath"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	corev1 "k8s.io/api/core/v1"
	schedulingv1 "k8s.io/api/scheduling/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/kube/names"
	"github.com/ecvolume/ecvolume/test/e2e/cluster"
)

var _ = Describe("An ECVolume", Label("basic"), func() {
	It("comes up from the sample, and rebuilds a destroyed shard from less than Reed-Solomon reads", func(ctx SpecContext) {
		namespace := cluster.NewNamespace(ctx)
		sample, err := os.ReadFile(filepath.Join(cluster.Repository, "config", "samples", "ecvolume_v1alpha1_ecvolume.yaml"))
		Expect(err).NotTo(HaveOccurred())
		Expect(cluster.Apply(ctx, namespace, string(sample))).To(Succeed())
		cluster.MustKubectl(ctx, "-n", namespace, "wait", "--for=condition=Ready", "ecvolume/data", "--timeout", cluster.Patience.String())

		v := testVolume{spec: smallSpec(6, 4)}
		v.Namespace, v.Name = namespace, "data"
		w := startWriter(ctx, v)
		Eventually(ctx, cluster.Kubectl).WithArguments("-n", namespace, "get", "ecvolumes").Should(MatchRegexp(
			`^NAME +N +K +T +CAPACITY +HEALTHY +PHASE +AGE\ndata +6 +4 +2 +10Gi +6 +Healthy `))
		Expect(tally(v.shardNodes(ctx))).To(HaveLen(6))

		v.awaitFilled(ctx)
		repairs := v.recordRepairs(ctx)
		v.destroy(ctx, 2)
		repair := firstRepair(ctx, repairs)
		Expect(repair.Shards).To(ConsistOf(BeEquivalentTo(2)))
		// The code reads 2.5 to 3 blocks where Reed-Solomon reads 4. The rest is checksums and headers.
		Expect(float64(repair.ReadBytes) / float64(repair.ReedSolomonBytes)).To(BeNumerically("~", 0.7, 0.1))
		v.awaitReplaced(ctx, 2)
		w.finish(ctx)
		v.awaitOldDisksGone(ctx)
		Expect(v.events(ctx, "Formatted")).To(HaveLen(1))
		Expect(v.events(ctx, "ReplacingShard")).To(ConsistOf(ContainSubstring("PV was deleted")))
	})

	DescribeTable("replaces a shard", func(ctx SpecContext, lose func(context.Context, testVolume)) {
		v, w := volumeInUse(ctx, smallSpec(3, 2))
		lose(ctx, v)
		v.awaitReplaced(ctx, 0)
		w.finish(ctx)
		v.awaitOldDisksGone(ctx)
	},
		Entry("whose PV is deleted while its pod runs", func(ctx context.Context, v testVolume) {
			deleteDisk(ctx, v.disk(ctx, 0))
		}),
		Entry("whose PVC is Lost", func(ctx context.Context, v testVolume) {
			disk := v.disk(ctx, 0)
			v.unplug(ctx, 0)
			deleteDisk(ctx, disk)
			pv, release := &corev1.PersistentVolume{ObjectMeta: metav1.ObjectMeta{Name: disk.Name}}, []byte(`{"metadata": {"finalizers": null}}`)
			Expect(client.IgnoreNotFound(cluster.Client.Patch(ctx, pv, client.RawPatch(types.MergePatchType, release)))).To(Succeed())
		}),
		Entry("whose disk comes back blank", func(ctx context.Context, v testVolume) { v.blank(ctx, 0) }),
	)

	It("works with the longest name and every pod option, under the restricted Pod Security level", func(ctx SpecContext) {
		namespace := cluster.NewNamespace(ctx)
		cluster.MustKubectl(ctx, "label", "namespace", namespace, "pod-security.kubernetes.io/enforce=restricted")
		priority := &schedulingv1.PriorityClass{ObjectMeta: metav1.ObjectMeta{Name: namespace}, Value: 1000}
		Expect(cluster.Client.Create(ctx, priority)).To(Succeed())
		DeferCleanup(func(ctx context.Context) error { return cluster.Client.Delete(ctx, priority) })

		nodes := cluster.Workers(ctx)[:3]
		spec := specOn(ctx, smallSpec(3, 2), nodes...)
		spec.Tolerations = []corev1.Toleration{{Key: "example.com/storage", Operator: corev1.TolerationOpExists}}
		spec.Resources.Limits.Memory = quantityOf("256Mi")
		spec.PriorityClassName = priority.Name
		spec.ImagePullSecrets = []corev1.LocalObjectReference{{Name: "registry"}}
		v := applyVolume(ctx, namespace, strings.Repeat("v", 63), spec)
		w := startWriter(ctx, v)
		v.destroy(ctx, 1)
		v.awaitReplaced(ctx, 1)
		v.awaitRedundant(ctx)
		cluster.MustKubectl(ctx, "-n", namespace, "annotate", "ecvolume", v.Name, v1alpha1.ScrubAnnotation+"=now")
		Eventually(ctx, v.events).WithArguments("ScrubCompleted").ShouldNot(BeEmpty())
		w.finish(ctx)

		for _, component := range []string{names.ShardComponent, names.RepairComponent, names.ScrubComponent} {
			Expect(v.pods(ctx, component)).To(HaveEach(HaveField("Spec", And(
				HaveField("NodeName", BeElementOf(nodes)),
				HaveField("Tolerations", ContainElement(spec.Tolerations[0])),
				HaveField("Containers", HaveEach(HaveField("Resources.Limits", HaveKeyWithValue(corev1.ResourceMemory, BeComparableTo(*spec.Resources.Limits.Memory))))),
				HaveField("PriorityClassName", priority.Name),
				HaveField("ImagePullSecrets", spec.ImagePullSecrets),
			))), "the %s pods", component)
		}
	})
})
