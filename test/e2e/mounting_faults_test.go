//go:build e2e

package e2e

import (
	"context"
	"strings"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/test/e2e/cluster"
)

// runMovableDatabase leaves the database free to move between two nodes that hold no shard.
func (a *mountedApp) runMovableDatabase(ctx context.Context, volume string) (node string) {
	a.applyVolume(ctx, volume)
	a.run(ctx, mountingPod(databaseScript, nodesWithoutShards(ctx, a.awaitRedundant(ctx))[:2]...))
	return a.pod.Spec.NodeName
}

var _ = Describe("A mounted volume", Label("mounting"), func() {
	var app *mountedApp
	BeforeEach(func(ctx SpecContext) { app = newMountedApp(ctx) })

	// awaitMove waits until Kubernetes has let go of the pod, and reports how long the new mount then takes.
	awaitMove := func(ctx context.Context) {
		start, old := time.Now(), app.pod
		awaitObjectGone(ctx, client.ObjectKeyFromObject(&old), &corev1.Pod{})
		letGo := time.Now()
		AddReportEntry("until Kubernetes let go of the pod", letGo.Sub(start).Round(100*time.Millisecond))
		app.awaitPod(ctx)
		AddReportEntry("from then until it ran on another node", time.Since(letGo).Round(100*time.Millisecond))
		Expect(app.pod.Spec.NodeName).NotTo(Equal(old.Spec.NodeName))
	}

	It("keeps a database committing while a shard's node dies and the shard is rebuilt", Serial, func(ctx SpecContext) {
		app.applyVolume(ctx, "n: 6, k: 4, t: 2, capacity: 320Mi, repair: {nodeLossGracePeriod: 1s}")
		app.run(ctx, mountingPod(databaseScript, cluster.ControlPlane))
		victim := app.awaitRedundant(ctx).Status.Shards[0]
		app.awaitCommits(ctx)

		cluster.PowerOff(ctx, victim.Node)
		Eventually(ctx, app.volume).Should(And(
			HaveField("Status.HealthyShards", BeEquivalentTo(6)),
			HaveField("Status.Shards", Not(ContainElement(HaveField("Node", victim.Node)))),
		))
		log := app.awaitCommits(ctx)
		AddReportEntry("longest pause between commits", log.longestPauseSince(0).Round(100*time.Millisecond))

		By("checking that the kubelet gets the mount's statistics and health")
		for _, call := range []string{"NodeGetVolumeStats", "NodeGetVolumeHealth"} {
			Eventually(ctx, func() (bool, error) {
				metrics, err := cluster.Kubectl(ctx, "get", "--raw", "/api/v1/nodes/"+cluster.ControlPlane+"/proxy/metrics")
				return strings.Contains(metrics, `grpc_status_code="OK",method_name="/csi.v1.Node/`+call), err
			}).WithPolling(2*time.Second).Should(BeTrue(), call)
		}

		By("reading it all back from the shards, not from the page cache")
		app.stop(ctx)
		app.run(ctx, mountingPod(idleScript, cluster.ControlPlane))
		app.verifyDatabase(ctx, log)
	})

	It("moves with all that was synced when its node loses power and is deleted", Serial, func(ctx SpecContext) {
		node := app.runMovableDatabase(ctx, smallVolume)
		log := app.awaitCommits(ctx)
		cluster.PowerOff(ctx, node)
		cluster.MustKubectl(ctx, "delete", "node", node)
		awaitMove(ctx)
		app.verifyDatabase(ctx, log, app.awaitCommits(ctx))
	})

	It("moves when its node is out of service", Serial, func(ctx SpecContext) {
		node := app.runMovableDatabase(ctx, smallVolume)
		log := app.awaitCommits(ctx)
		cluster.PowerOff(ctx, node)
		cluster.AwaitNotReady(ctx, node)
		cluster.MustKubectl(ctx, "taint", "node", node, corev1.TaintNodeOutOfService+"=nodeshutdown:NoExecute")
		DeferCleanup(func(ctx context.Context) {
			cluster.MustKubectl(ctx, "taint", "node", node, corev1.TaintNodeOutOfService+"-")
		})
		awaitMove(ctx)
		app.verifyDatabase(ctx, log, app.awaitCommits(ctx))
	})

	It("lets its node drain, and outlives its consumer's last write", Serial, func(ctx SpecContext) {
		node := app.runMovableDatabase(ctx, smallVolume)
		log := app.awaitCommits(ctx)
		DeferCleanup(func(ctx context.Context) { cluster.MustKubectl(ctx, "uncordon", node) })
		cluster.MustKubectl(ctx, "drain", node, "--ignore-daemonsets", "--timeout", cluster.Patience.String())
		app.awaitPod(ctx)
		Expect(app.pod.Spec.NodeName).NotTo(Equal(node))
		Expect(app.mustShell(ctx, "cat /data/last-write")).To(Equal(log.pod))
		app.verifyDatabase(ctx, log, app.awaitCommits(ctx))
	})

	It("waits for unreachable shards, and is not formatted again", Serial, func(ctx SpecContext) {
		app.applyVolume(ctx, smallVolume)
		app.run(ctx, mountingPod(databaseScript, cluster.ControlPlane))
		log, shards := app.awaitCommits(ctx), app.awaitRedundant(ctx).Status.Shards
		app.stop(ctx)

		cluster.CutOff(ctx, shards[0].Node, shards[1].Node)
		app.deploy(ctx, mountingPod(idleScript, cluster.ControlPlane))
		Eventually(ctx, app.attachments).Should(HaveLen(1))
		Consistently(ctx, app.pods).WithTimeout(10 * time.Second).Should(HaveEach(HaveField("Status.Phase", corev1.PodPending)))
		app.awaitCondition(ctx, v1alpha1.ConditionResponsive, "WaitingForShards")
		cluster.Reconnect(ctx, shards[0].Node, shards[1].Node)
		app.awaitPod(ctx)
		app.verifyDatabase(ctx, log)
	})
})
