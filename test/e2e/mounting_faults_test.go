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

var _ = Describe("A mounted volume", Label("mounting"), func() {
	var app *mountedApp
	BeforeEach(func(ctx SpecContext) { app = newMountedApp(ctx) })

	// runMovableDatabase leaves the database free to move between two nodes that hold no shard.
	runMovableDatabase := func(ctx context.Context) (node string) {
		app.applyVolume(ctx, smallVolume)
		app.run(ctx, mountingPod(databaseScript, nodesWithoutShards(ctx, app.awaitRedundant(ctx))[:2]...))
		return app.pod.Spec.NodeName
	}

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
		AddReportEntry("longest pause between commits", log.longestPause.Round(100*time.Millisecond))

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
		node := runMovableDatabase(ctx)
		log := app.awaitCommits(ctx)
		cluster.PowerOff(ctx, node)
		cluster.MustKubectl(ctx, "delete", "node", node)
		awaitMove(ctx)
		app.verifyDatabase(ctx, log, app.awaitCommits(ctx))
	})

	It("moves when its node is out of service, and the writer that comes back changes nothing", Label("essential"), Serial, func(ctx SpecContext) {
		node := runMovableDatabase(ctx)
		oldPod, before := string(app.pod.UID), app.awaitCommits(ctx)
		cluster.CutOff(ctx, node)
		cluster.AwaitNotReady(ctx, node)
		cluster.MustKubectl(ctx, "taint", "node", node, corev1.TaintNodeOutOfService+"=nodeshutdown:NoExecute")
		DeferCleanup(func(ctx context.Context) {
			cluster.MustKubectl(ctx, "taint", "node", node, corev1.TaintNodeOutOfService+"-")
		})
		awaitMove(ctx)
		app.verifyDatabase(ctx, before, app.awaitCommits(ctx))
		attachmentPod := app.attachmentPod(ctx).UID

		By("letting the old writer, whose file system is still mounted, reach the shards again")
		mounts := func() (string, error) { return cluster.OnNode(ctx, node, "cat", "/proc/mounts") }
		Expect(mounts()).To(ContainSubstring(oldPod))
		cluster.Reconnect(ctx, node)
		Eventually(ctx, mounts).ShouldNot(ContainSubstring(oldPod))
		after := app.awaitCommits(ctx)
		Expect(app.attachmentPod(ctx).UID).To(Equal(attachmentPod), "the rightful writer was fenced")

		app.stop(ctx)
		app.run(ctx, mountingPod(idleScript, cluster.ControlPlane))
		app.verifyDatabase(ctx, before, after)
	})

	It("is not disturbed by restarts of the node plugin and the operator", Serial, func(ctx SpecContext) {
		node := runMovableDatabase(ctx)
		app.awaitCommits(ctx)
		attachmentPod := app.attachmentPod(ctx).UID
		system := func(args ...string) string {
			return cluster.MustKubectl(ctx, append([]string{"--namespace", cluster.OperatorNamespace}, args...)...)
		}
		Expect(system("delete", "pods", "--selector", "app.kubernetes.io/component=csi-node", "--field-selector", "spec.nodeName="+node)).
			To(ContainSubstring("deleted"))
		cluster.RestartOperator(ctx)

		By("waiting for proof that the new operator is at work")
		system("delete", "pdb", app.attachmentPod(ctx).Name)
		Eventually(ctx, func() string { return system("get", "pdb") }).Should(ContainSubstring(app.attachmentPod(ctx).Name))
		system("rollout", "status", "daemonset/ecvolume-csi-node")
		app.verifyDatabase(ctx, app.awaitCommits(ctx))
		Expect(app.attachmentPod(ctx).UID).To(Equal(attachmentPod))

		By("having the new plugin unmount what the old one mounted")
		awaitGone := app.noteTraces(ctx)
		app.stop(ctx)
		awaitGone()
	})

	It("comes back by itself, with all that was synced, when its attachment pod is killed or deleted", func(ctx SpecContext) {
		app.applyVolume(ctx, smallVolume)
		app.run(ctx, mountingPod(databaseScript, cluster.ControlPlane))
		first := app.awaitCommits(ctx)
		app.awaitCondition(ctx, v1alpha1.ConditionResponsive, "Responsive")

		killPod(ctx, client.ObjectKeyFromObject(app.attachmentPod(ctx)))
		start := time.Now()
		app.awaitPod(ctx)
		AddReportEntry("from the kill to a running pod", time.Since(start).Round(100*time.Millisecond))
		second := app.awaitCommits(ctx)
		app.verifyDatabase(ctx, first, second)

		Expect(cluster.Client.Delete(ctx, app.attachmentPod(ctx))).To(Succeed())
		app.awaitPod(ctx)
		app.verifyDatabase(ctx, first, second, app.awaitCommits(ctx))
		Expect(app.mustShell(ctx, "cat /data/last-write")).To(Equal(second.pod), "a deleted attachment pod serves its consumer to the end")
	})

	It("lets its node drain, and outlives its consumer's last write", Serial, func(ctx SpecContext) {
		node := runMovableDatabase(ctx)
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
