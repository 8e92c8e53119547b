//go:build e2e

package e2e

import (
	"context"
	"slices"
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

var _ = Describe("When a node loses power", Label("healing", "essential"), Serial, Ordered, func() {
	const gracePeriod = 8 * time.Second
	var (
		hasty, patient             testVolume
		hastyWriter, patientWriter *testWriter
		node                       string
		oldPod                     client.ObjectKey
	)

	// Both volumes have a shard on the node. It stays off for longer than one's grace period, and less than the other's.
	BeforeAll(func(ctx SpecContext) {
		namespace, workers := cluster.NewNamespace(ctx), cluster.Workers(ctx)
		spec := specOn(ctx, smallSpec(6, 4), workers[:6]...)
		spec.Repair.NodeLossGracePeriod = durationOf(gracePeriod)
		hasty = applyVolume(ctx, namespace, "hasty", spec)
		patient = applyVolume(ctx, namespace, "patient", specOn(ctx, smallSpec(3, 2), workers[:3]...))
		hastyWriter, patientWriter = startWriter(ctx, hasty), startWriter(ctx, patient)
		addNodes(ctx, hasty.spec, workers[6])
		addNodes(ctx, patient.spec, workers[6])
		node = workers[0]
		cluster.PowerOff(ctx, node)
	})

	It("its shard is rebuilt elsewhere after the grace period, and nothing waits for the node", func(ctx SpecContext) {
		index := slices.Index(hasty.shardNodes(ctx), node)
		oldPod = hasty.shardKey(ctx, index)
		hasty.guardOldClaim(ctx, index)
		hastyWriter.awaitWrites(ctx)
		hasty.awaitReplaced(ctx, index)
		Expect(hasty.shardNodes(ctx)).NotTo(ContainElement(node))

		var dead corev1.Node
		Expect(cluster.Client.Get(ctx, client.ObjectKey{Name: node}, &dead)).To(Succeed())
		var ready corev1.NodeCondition
		Expect(dead.Status.Conditions).To(ContainElement(HaveField("Type", corev1.NodeReady), &ready))
		Expect(hasty.shardClaims(ctx)).To(ContainElement(And(HaveField("Name", hasty.shard(ctx, index).Name),
			HaveField("CreationTimestamp.Time", BeTemporally(">=", ready.LastTransitionTime.Add(gracePeriod))))))

		hasty.awaitRedundant(ctx)
		Eventually(ctx, hasty.pods).WithArguments(names.ShardComponent).Should(ContainElement(And(
			HaveField("Name", oldPod.Name), HaveField("DeletionTimestamp", Not(BeNil())))))
	})

	It("a shard that is back within the grace period fetches only what it missed", func(ctx SpecContext) {
		index := slices.Index(patient.shardNodes(ctx), node)
		patient.awaitState(ctx, index, v1alpha1.ShardUnreachable)
		patientWriter.awaitWrites(ctx)
		claims, repairs := patient.claimIdentities(ctx), patient.recordRepairs(ctx)
		cluster.PowerOn(ctx, node)
		patientWriter.finish(ctx)

		Expect(patient.claimIdentities(ctx)).To(ConsistOf(claims))
		fetched := func() (bytes int64) {
			for _, repair := range repairs() {
				bytes += repair.RebuiltBytes
			}
			return bytes
		}
		// The shard is healthy a moment before its Job has ended.
		Eventually(ctx, fetched).Should(BeNumerically(">", 0))
		had := int64(writer.Size / patient.spec.K)
		Expect(fetched()).To(BeNumerically("<=", int64(bytesOn(ctx, patient.disk(ctx, index)))-had), "it fetched what it already had")
	})

	It("a shard that is back after it was replaced is not used again, and is cleaned up", func(ctx SpecContext) {
		hasty.awaitOldDisksGone(ctx)
		Expect(hasty.shardNodes(ctx)).NotTo(ContainElement(node))
		hastyWriter.finish(ctx)
		Expect(hasty.inventory(ctx)).NotTo(ContainElement(ContainSubstring(oldPod.Name)))
	})
})

var _ = Describe("When a dead node is deleted", Label("healing"), Serial, Ordered, func() {
	const bandwidth = 2 << 20
	var (
		first, safer, endangered testVolume
		writers                  []*testWriter
		node                     string
	)

	BeforeAll(func(ctx SpecContext) {
		cluster.AddOperatorFlag(ctx, "--max-concurrent-repairs=1")
		namespace, workers := cluster.NewNamespace(ctx), cluster.Workers(ctx)
		apply := func(name string, n, k int32, bandwidth string) testVolume {
			spec := specOn(ctx, smallSpec(n, k), workers[:n]...)
			spec.Repair = v1alpha1.RepairSpec{NodeLossGracePeriod: durationOf(time.Hour), MaxBandwidth: quantityOf(bandwidth)}
			return applyVolume(ctx, namespace, name, spec)
		}
		first, safer, endangered = apply("first", 3, 2, crawl), apply("safer", 4, 2, "2Mi"), apply("endangered", 3, 2, "2Mi")
		for _, v := range []testVolume{first, safer, endangered} {
			writers = append(writers, startWriter(ctx, v))
		}
		node = workers[0]
		cluster.PowerOff(ctx, node)
		Expect(cluster.Client.Delete(ctx, &corev1.Node{ObjectMeta: metav1.ObjectMeta{Name: node}})).To(Succeed())
		for _, v := range []testVolume{first, safer, endangered} {
			v.awaitFalse(ctx, v1alpha1.ConditionProvisioned, "Unschedulable")
		}
	})

	giveSpareNode := func(ctx context.Context, v testVolume) {
		GinkgoHelper()
		v.patch(ctx, `{"spec": {"nodeSelector": null}}`)
	}

	It("its shards are rebuilt without waiting for the grace period", func(ctx SpecContext) {
		giveSpareNode(ctx, first)
		first.awaitRepairPod(ctx)
		Eventually(ctx, first.events).WithArguments("ReplacingShard").Should(ConsistOf(ContainSubstring("node was deleted")))
	})

	It("repairs queue under the operator's limit, the most endangered first, each within its bandwidth", func(ctx SpecContext) {
		inBackground(200*time.Millisecond, func(ctx context.Context) {
			var pods corev1.PodList
			Expect(cluster.Client.List(ctx, &pods, client.InNamespace(first.Namespace),
				client.MatchingLabels{names.ComponentLabel: names.RepairComponent})).To(Succeed())
			staying := slices.DeleteFunc(pods.Items, func(pod corev1.Pod) bool { return pod.DeletionTimestamp != nil })
			Expect(runningPods(staying)).To(BeNumerically("<=", 1), "more repairs than the limit")
		})
		saferRepairs, endangeredRepairs := safer.recordRepairs(ctx), endangered.recordRepairs(ctx)
		// The safer volume joins the queue earlier, so only its danger can put the other ahead.
		for _, v := range []testVolume{safer, endangered} {
			giveSpareNode(ctx, v)
			v.awaitFalse(ctx, v1alpha1.ConditionRedundant, "RepairQueued")
		}
		first.hurry(ctx)

		earlier, later := firstRepair(ctx, endangeredRepairs), firstRepair(ctx, saferRepairs)
		Expect(earlier.StartTime.Time).To(BeTemporally("<", later.StartTime.Time))
		for _, repair := range []v1alpha1.RepairStatus{earlier, later} {
			// The times are in whole seconds.
			seconds := repair.CompletionTime.Sub(repair.StartTime.Time).Seconds() + 1
			Expect(float64(repair.ReadBytes) / seconds).To(BeNumerically("<=", bandwidth))
		}
		for _, w := range writers {
			w.finish(ctx)
			Expect(w.volume.shardNodes(ctx)).NotTo(ContainElement(node))
		}
	})
})

var _ = Describe("When more than n-k nodes are down", Label("healing"), Serial, Ordered, func() {
	var (
		v      testVolume
		w      *testWriter
		claims []string
	)

	BeforeAll(func(ctx SpecContext) {
		spec := smallSpec(6, 4)
		spec.Repair.NodeLossGracePeriod = durationOf(time.Second)
		v, w = volumeInUse(ctx, spec)
		claims = v.claimIdentities(ctx)
	})

	It("the volume names what it needs, touches nothing, and returns with the nodes", func(ctx SpecContext) {
		nodes := v.shardNodes(ctx)[:3]
		cluster.PowerOff(ctx, nodes...)
		cluster.AwaitNotReady(ctx, nodes...)
		message := v.awaitFalse(ctx, v1alpha1.ConditionReady, "TooFewShards").Message
		for _, node := range nodes {
			Expect(message).To(ContainSubstring(" on " + node + ":"))
		}
		flushes := w.progress(ctx).Flushes
		Consistently(ctx, v.claimIdentities).WithTimeout(steady).Should(ConsistOf(claims))
		Expect(w.progress(ctx).Flushes).To(Equal(flushes), "a flush was acknowledged by too few shards")
		Expect(v.repairJobs(ctx)).NotTo(ContainElement(HaveField("Status.CompletionTime", BeNil())))

		v.patch(ctx, `{"spec": {"repair": {"nodeLossGracePeriod": "5m"}}}`)
		cluster.PowerOn(ctx, nodes...)
		w.awaitWrites(ctx)
		v.awaitRedundant(ctx)
	})

	It("the volume returns after every worker has gone down at once", func(ctx SpecContext) {
		workers := cluster.Workers(ctx)
		cluster.PowerOff(ctx, workers...)
		v.awaitFalse(ctx, v1alpha1.ConditionReady, "TooFewShards")
		cluster.PowerOn(ctx, workers...)
		w.finish(ctx)
		Expect(v.claimIdentities(ctx)).To(ConsistOf(claims))
		Expect(v.events(ctx, "Formatted")).To(HaveLen(1))
	})
})
