//go:build e2e

package e2e

import (
	"context"
	"fmt"
	"slices"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/kube/names"
	"github.com/ecvolume/ecvolume/test/e2e/cluster"
)

var _ = Describe("Placement", Label("healing"), func() {
	It("runs (6,4) on three nodes, stays writable with one down, and heals when a fourth is added", Serial, func(ctx SpecContext) {
		workers := cluster.Workers(ctx)
		spec := specOn(ctx, smallSpec(6, 4), workers[:3]...)
		spec.MaxShardsPerDomain = 2
		spec.Repair.NodeLossGracePeriod = durationOf(time.Second)
		v, w := volumeInUse(ctx, spec)
		Expect(tally(v.shardNodes(ctx))).To(Equal(map[string]int{workers[0]: 2, workers[1]: 2, workers[2]: 2}))
		Eventually(ctx, v.status).Should(HaveField("Tolerance", v1alpha1.Tolerance{Writes: 2, Data: 2}))

		cluster.CutOff(ctx, workers[0])
		Eventually(ctx, v.status).Should(And(HaveField("HealthyShards", BeEquivalentTo(4)), HaveField("Tolerance", BeZero())))
		w.awaitWrites(ctx)
		Expect(v.condition(ctx, v1alpha1.ConditionReady).Status).To(Equal(metav1.ConditionTrue))
		Eventually(ctx, v.condition).WithArguments(v1alpha1.ConditionProvisioned).Should(
			HaveField("Message", MatchRegexp(`no spare node .* for shards \d, \d`)))
		v.awaitStuck(ctx, "Unschedulable")

		addNodes(ctx, spec, workers[3])
		Eventually(ctx, func() map[string]int { return tally(v.shardNodes(ctx)) }).Should(
			Equal(map[string]int{workers[1]: 2, workers[2]: 2, workers[3]: 2}))
		w.finish(ctx)
	})

	It("spreads shards over zones, and keeps a replacement out of the full ones", func(ctx SpecContext) {
		namespace, workers := cluster.NewNamespace(ctx), cluster.Workers(ctx)
		spec := smallSpec(3, 2)
		spec.TopologyKey = "e2e/zone-" + namespace
		// Most nodes are in one zone, so spreading over nodes would not do.
		zoneOf := map[string]string{}
		for i, node := range workers {
			zoneOf[node] = fmt.Sprint("zone-", min(i, 2))
			cluster.LabelNodes(ctx, spec.TopologyKey, zoneOf[node], node)
		}
		v := applyVolume(ctx, namespace, "data", spec)
		zones := func() (zones []string) {
			for _, node := range v.shardNodes(ctx) {
				zones = append(zones, zoneOf[node])
			}
			return zones
		}
		w := startWriter(ctx, v)
		Expect(zones()).To(ConsistOf("zone-0", "zone-1", "zone-2"))

		index := slices.Index(zones(), "zone-0")
		v.destroy(ctx, index)
		v.awaitReplaced(ctx, index)
		w.finish(ctx)
		Expect(zones()).To(ConsistOf("zone-0", "zone-1", "zone-2"))
	})
})

var _ = Describe("Draining", Label("healing"), func() {
	It("is held while a shard is away or still catching up", func(ctx SpecContext) {
		spec := smallSpec(6, 4)
		spec.Repair.MaxBandwidth = quantityOf(crawl)
		// The drain below picks its pods by the volume's name, so no other spec's may have it.
		v := applyVolume(ctx, cluster.NewNamespace(ctx), "held", spec)
		w := startWriter(ctx, v)
		Eventually(ctx, v.status).Should(HaveField("Tolerance", v1alpha1.Tolerance{Writes: 1, Data: 2}))
		Eventually(ctx, v.tryEviction).WithArguments(1).Should(Succeed())

		plugIn := v.unplug(ctx, 0)
		w.awaitFlushes(ctx, 50)
		Eventually(ctx, v.status).Should(HaveField("Tolerance", v1alpha1.Tolerance{Writes: 0, Data: 1}))
		Eventually(ctx, v.tryEviction).WithArguments(1).Should(MatchError(apierrors.IsTooManyRequests, "a refusal"))
		Eventually(ctx, func() error {
			_, err := cluster.Kubectl(ctx, "drain", v.shard(ctx, 1).Node, "--dry-run=server", "--timeout", "2s",
				"--pod-selector", names.VolumeLabel+"="+v.Name)
			return err
		}).Should(MatchError(ContainSubstring("disruption budget")))

		plugIn()
		v.awaitState(ctx, 0, v1alpha1.ShardBehind)
		Consistently(ctx, v.tryEviction).WithArguments(1).WithTimeout(steady).Should(MatchError(apierrors.IsTooManyRequests, "a refusal"))

		v.hurry(ctx)
		Eventually(ctx, v.tryEviction).WithArguments(1).Should(Succeed())
		w.finish(ctx)
	})

	It("of every node in turn finishes unaided, and never stalls writes", Serial, func(ctx SpecContext) {
		v, w := volumeInUse(ctx, smallSpec(6, 4))
		claims := v.claimIdentities(ctx)
		inBackground(100*time.Millisecond, func(ctx context.Context) {
			Expect(v.condition(ctx, v1alpha1.ConditionReady)).To(HaveField("Status", metav1.ConditionTrue))
		})
		DeferCleanup(func(ctx context.Context) {
			cluster.MustKubectl(ctx, append([]string{"uncordon"}, cluster.Workers(ctx)...)...)
		})
		// As in an upgrade, the next drain starts at once. Only the budget makes it wait for the last shard.
		for _, node := range cluster.Workers(ctx) {
			cluster.MustKubectl(ctx, "drain", node, "--ignore-daemonsets", "--timeout", cluster.Patience.String())
			Expect(v.pods(ctx, names.ShardComponent)).NotTo(ContainElement(HaveField("Spec.NodeName", node)))
			w.awaitWrites(ctx)
			cluster.MustKubectl(ctx, "uncordon", node)
		}
		w.finish(ctx)
		Expect(v.claimIdentities(ctx)).To(ConsistOf(claims))
	})
})

// tryEviction asks whether a shard's pod may be evicted, as a drain does, but leaves it running.
func (v testVolume) tryEviction(ctx context.Context, index int) error {
	pod := metav1.ObjectMeta{Namespace: v.Namespace, Name: v.shard(ctx, index).Name}
	return cluster.Client.SubResource("eviction").Create(ctx, &corev1.Pod{ObjectMeta: pod},
		&policyv1.Eviction{ObjectMeta: pod, DeleteOptions: &metav1.DeleteOptions{DryRun: []string{metav1.DryRunAll}}})
}
