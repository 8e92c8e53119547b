//go:build e2e

package e2e

import (
	"context"
	"slices"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	corev1 "k8s.io/api/core/v1"

	"github.com/ecvolume/ecvolume/internal/kube/names"
	"github.com/ecvolume/ecvolume/test/e2e/cluster"
)

var _ = It("A new image takes over the mount and rolls through the shards one at a time, under a database that sees no error", Label("operating", "uninterrupted"), Serial, func(ctx SpecContext) {
	app := newMountedApp(ctx)
	// This volume could spare two shards, so only the operator's care keeps the roll to one.
	app.applyVolume(ctx, "n: 5, k: 3, minWriteShards: 3, capacity: 320Mi")
	app.run(ctx, mountingPod(databaseScript, cluster.ControlPlane))
	v := testVolume{ObjectKey: app.key(), spec: app.awaitRedundant(ctx).Spec}
	app.awaitCommits(ctx)
	claims, generation := v.claimIdentities(ctx), app.generation(ctx)

	caughtUp := func(ctx context.Context) []corev1.Pod {
		return slices.DeleteFunc(v.pods(ctx, names.ShardComponent), func(pod corev1.Pod) bool {
			return pod.DeletionTimestamp != nil || !slices.ContainsFunc(pod.Status.Conditions, func(c corev1.PodCondition) bool {
				return c.Type == names.CurrentGate && c.Status == corev1.ConditionTrue
			})
		})
	}
	Eventually(ctx, caughtUp).Should(HaveLen(5))
	stopWatching := inBackground(100*time.Millisecond, func(ctx context.Context) {
		Expect(len(caughtUp(ctx))).To(BeNumerically(">=", 4), "a shard went before the last one had caught up")
	})
	image := cluster.Upgrade(ctx)
	Eventually(ctx, caughtUp).Should(And(HaveLen(5), HaveEach(HaveField("Spec.Containers", ConsistOf(HaveField("Image", image))))))
	stopWatching()

	log := app.awaitCommits(ctx)
	AddReportEntry("longest pause between commits", log.longestPauseSince(0).Round(100*time.Millisecond))
	Expect(app.generation(ctx)).To(Equal(generation))
	Expect(app.nodePod(ctx, names.EnginesComponent).Spec.Containers).To(ConsistOf(HaveField("Image", image)))
	Expect(v.claimIdentities(ctx)).To(ConsistOf(claims))

	By("reading it all back from the shards")
	app.stop(ctx)
	app.run(ctx, mountingPod(idleScript, cluster.ControlPlane))
	app.verifyDatabase(ctx, log)
})
