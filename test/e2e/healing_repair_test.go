//go:build e2e

package e2e

import (
	"context"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/kube/names"
	"github.com/ecvolume/ecvolume/test/e2e/cluster"
	"github.com/ecvolume/ecvolume/test/e2e/writer"
)

var _ = Describe("A repair", Label("healing"), func() {
	It("rebuilds n-k shards that were lost together in one pass", func(ctx SpecContext) {
		v, w := volumeInUse(ctx, smallSpec(6, 4))
		v.awaitFilled(ctx)
		v.limitRepairs(ctx, crawl) // Nothing is stored until both replacements are up.
		repairs := v.recordRepairs(ctx)
		v.destroy(ctx, 1, 4)
		v.awaitRebuilding(ctx, 1)
		v.awaitRebuilding(ctx, 4)
		v.hurry(ctx)
		first := firstRepair(ctx, repairs)
		Expect(first.Shards).To(Equal([]int32{1, 4}))
		Expect(first.RebuiltBytes).To(BeNumerically(">=", 2*writer.Size/4))
		Expect(first.ReadBytes).To(BeNumerically("<", 3*first.RebuiltBytes), "two passes would read at least 3 times what they rebuild")
		v.awaitReplaced(ctx, 1, 4)
		w.finish(ctx)
	})

	It("carries on with another plan when a helper dies", func(ctx SpecContext) {
		v, w := volumeInUse(ctx, smallSpec(6, 4))
		v.awaitFilled(ctx)
		v.limitRepairs(ctx, "256Ki")
		repairs := v.recordRepairs(ctx)
		v.destroy(ctx, 0)
		v.awaitRebuilding(ctx, 0)
		plugIn := v.unplug(ctx, 3)
		Expect(repairs()).To(BeEmpty(), "the repair ended before its helper died")

		// Lifting the limit would start another Job, and the longer the replacement took, the more there is to read.
		Eventually(ctx, repairs).WithTimeout(3 * cluster.Patience).ShouldNot(BeEmpty())
		Expect(firstRepair(ctx, repairs).Shards).To(Equal([]int32{0}))
		v.awaitReplaced(ctx, 0)
		Expect(v.events(ctx, "RepairFailed")).To(BeEmpty())
		plugIn()
		w.finish(ctx)
	})

	It("resumes after its pod, the replacement shard and the operator are killed", Serial, func(ctx SpecContext) {
		spec := smallSpec(3, 2)
		spec.Repair.MaxBandwidth = quantityOf(crawl)
		v, w := volumeInUse(ctx, spec)
		inBackground(100*time.Millisecond, func(ctx context.Context) {
			Expect(runningPods(v.pods(ctx, names.RepairComponent))).To(BeNumerically("<=", 1), "two repairs at once")
			Expect(v.shardClaims(ctx)).NotTo(ContainElement(HaveField("Name", names.Shard(v.Name, 1, 3))), "a second replacement")
		})
		v.destroy(ctx, 1)
		v.awaitRebuilding(ctx, 1)
		first := v.awaitRepairPod(ctx)
		Expect(first.Spec.ActiveDeadlineSeconds).To(BeNil(), "taking long is no failure")
		Expect(v.repairJobs(ctx)).To(ConsistOf(HaveField("Spec.ActiveDeadlineSeconds", BeNil())), "taking long is no failure")

		By("killing the repair pod")
		killPod(ctx, client.ObjectKeyFromObject(&first))
		v.awaitRepairPod(ctx, first)

		By("killing the replacement shard")
		killPod(ctx, v.shardKey(ctx, 1))
		Eventually(ctx, v.pods).WithArguments(names.ShardComponent).Should(ContainElement(HaveField("Status.ContainerStatuses",
			ConsistOf(And(HaveField("RestartCount", BeEquivalentTo(1)), HaveField("Ready", true))))))
		v.awaitRepairPod(ctx, first)

		By("killing the operator")
		killPod(ctx, client.ObjectKeyFromObject(&cluster.OperatorPods(ctx)[0]))
		w.awaitWrites(ctx)
		Expect(v.shard(ctx, 1).State).NotTo(Equal(v1alpha1.ShardHealthy), "the repair ended too early to be interrupted")
		v.hurry(ctx)
		v.awaitReplaced(ctx, 1)
		w.finish(ctx)
	})

	It("waits, saying why, for a StorageClass and then for a spare disk", func(ctx SpecContext) {
		namespace, nodes := cluster.NewNamespace(ctx), cluster.Workers(ctx)
		class := namespace
		spec := smallSpec(3, 2)
		spec.StorageClassName = &class
		v := applyVolume(ctx, namespace, "data", spec)
		Expect(v.awaitStuck(ctx, "StorageClassNotFound")).To(ContainSubstring(class))
		cluster.AddDisks(ctx, class, nodes[:3]...)
		cluster.NewClass(ctx, class)
		w := startWriter(ctx, v)

		By("losing a shard while the class is gone")
		cluster.MustKubectl(ctx, "delete", "storageclass", class)
		v.destroy(ctx, 2)
		Expect(v.awaitStuck(ctx, "StorageClassNotFound")).To(ContainSubstring(class))

		By("bringing the class back, with no disk to spare")
		cluster.NewClass(ctx, class)
		Expect(v.awaitStuck(ctx, "Unschedulable")).To(ContainSubstring("no spare node"))
		Expect(v.repairJobs(ctx)).NotTo(ContainElement(HaveField("Status.CompletionTime", BeNil())))
		w.awaitWrites(ctx)

		cluster.AddDisks(ctx, class, nodes[3])
		v.awaitReplaced(ctx, 2)
		w.finish(ctx)
	})

	It("moves a shard off a healthy node, and the old one goes only when the new one is complete", func(ctx SpecContext) {
		spec := smallSpec(3, 2)
		spec.Repair.MaxBandwidth = quantityOf(crawl)
		v, w := volumeInUse(ctx, spec)
		old := v.shard(ctx, 1)
		cluster.MustKubectl(ctx, "-n", v.Namespace, "annotate", "pvc", old.Name, v1alpha1.ReplaceAnnotation+"=true")
		v.awaitRepairPod(ctx)
		w.awaitFlushes(ctx, 10)
		Expect(v.shard(ctx, 1)).To(And(HaveField("Name", old.Name), HaveField("State", v1alpha1.ShardHealthy)))
		Expect(v.shardClaims(ctx)).To(And(HaveLen(4), HaveEach(HaveField("DeletionTimestamp", BeNil()))))

		v.guardOldClaim(ctx, 1)
		v.hurry(ctx)
		v.awaitReplaced(ctx, 1)
		w.finish(ctx)
		Expect(v.shard(ctx, 1).Node).NotTo(Equal(old.Node))
		v.awaitOldDisksGone(ctx)
	})

	It("moves the data of more than n-k shards whose PVCs are deleted under their pods", func(ctx SpecContext) {
		v, w := volumeInUse(ctx, smallSpec(3, 2))
		cluster.MustKubectl(ctx, "-n", v.Namespace, "delete", "pvc", "--wait=false", v.shard(ctx, 0).Name, v.shard(ctx, 1).Name)
		v.awaitReplaced(ctx, 0, 1)
		w.finish(ctx)
		v.awaitOldDisksGone(ctx)
	})
})

var _ = Describe("A scheduled scrub", Label("healing"), func() {
	It("finds and mends rotten bytes, and an Event says so", func(ctx SpecContext) {
		v, w := volumeInUse(ctx, smallSpec(3, 2))
		disk := v.disk(ctx, 2)
		// Shard 2 holds parity, which no healthy read touches. Its largest file starts with what is written only once.
		runOn(ctx, disk.Node, "sh", "-ec", `
			file=$(find "$1" -type f -printf '%s %p\n' | sort -n | tail -n 1 | cut -d ' ' -f 2)
			printf 'sixteen bad byte' | dd of="$file" bs=1 seek=500000 conv=notrunc`, "-", disk.Path)

		v.patch(ctx, `{"spec": {"scrub": {"interval": "5s"}}}`)
		Eventually(ctx, v.events).WithArguments("DamageMended").ShouldNot(BeEmpty())
		By("waiting for the next scrub to find nothing")
		Eventually(ctx, v.status).Should(HaveField("LastScrub", And(Not(BeNil()),
			HaveField("CheckedBytes", BeNumerically(">=", writer.Size)), HaveField("DamagedBlocks", BeZero()), HaveField("Error", ""))))
		v.patch(ctx, `{"spec": {"scrub": {"interval": "0s"}}}`)
		w.finish(ctx)
		Expect(v.shard(ctx, 2).Incarnation).To(BeEquivalentTo(1))
	})
})

// steady is how long a spec watches to see that nothing happens. It spans several of the operator's surveys.
const steady = 6 * time.Second

// awaitStuck waits until the volume cannot be provisioned, sees that nothing churns, and returns the message.
func (v testVolume) awaitStuck(ctx context.Context, reason string) string {
	GinkgoHelper()
	var condition metav1.Condition
	// The condition can appear while the last pods are still being made, so the watch may have to start again.
	Eventually(ctx, func(g Gomega) {
		condition = v.awaitFalse(ctx, v1alpha1.ConditionProvisioned, reason)
		inventory := v.inventory(ctx)
		g.Consistently(ctx, func(g Gomega) {
			g.Expect(v.condition(ctx, v1alpha1.ConditionProvisioned)).To(Equal(condition))
			g.Expect(v.inventory(ctx)).To(ConsistOf(inventory))
		}).WithTimeout(steady).WithPolling(time.Second).Should(Succeed())
	}).Should(Succeed())
	return condition.Message
}

// guardOldClaim fails the spec if a shard's present PVC is deleted before the next one has been filled.
func (v testVolume) guardOldClaim(ctx context.Context, index int) {
	GinkgoHelper()
	key := v.shardKey(ctx, index)
	deleted := false
	inBackground(100*time.Millisecond, func(ctx context.Context) {
		var claim corev1.PersistentVolumeClaim
		err := cluster.Client.Get(ctx, key, &claim)
		Expect(client.IgnoreNotFound(err)).To(Succeed())
		if deleted || err == nil && claim.DeletionTimestamp == nil {
			return
		}
		deleted = true
		successor := cluster.DiskOf(ctx, v.Namespace, names.Shard(v.Name, index, 2))
		Expect(bytesOn(ctx, successor)).To(BeNumerically(">=", writer.Size/v.spec.K), "PVC %s went before its successor was filled", key.Name)
	})
}

func runningPods(pods []corev1.Pod) (count int) {
	for _, pod := range pods {
		if pod.Status.Phase == corev1.PodRunning {
			count++
		}
	}
	return count
}
