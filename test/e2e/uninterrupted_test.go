//go:build e2e

package e2e

import (
	"context"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/internal/kube/names"
	"github.com/ecvolume/ecvolume/test/e2e/cluster"
)

const pluginComponent = "csi-node"

// killEngine returns how long it takes until the volume's device is read again.
func (a *mountedApp) killEngine(ctx context.Context, device string) time.Duration {
	GinkgoHelper()
	// The pattern is an argument of this very shell, so it is anchored.
	const script = `pid=$(pgrep -f -- "^[^ ]* $0")
		start=$EPOCHREALTIME
		kill -KILL "$pid"
		while [ -e "/proc/$pid" ]; do sleep 0.002; done
		dd if="$1" of=/dev/null bs=4k count=1 iflag=direct status=none
		echo $((${EPOCHREALTIME/./} - ${start/./}))us`
	output, err := cluster.OnNode(ctx, a.pod.Spec.NodeName, "bash", "-ec", script, a.engineProcess(), device)
	Expect(err).NotTo(HaveOccurred())
	pause, err := time.ParseDuration(output)
	Expect(err).NotTo(HaveOccurred())
	return pause
}

// liveBytes asks the metrics of the node's keeper.
func (a *mountedApp) liveBytes(ctx context.Context) (float64, error) {
	pod := a.nodePod(ctx, names.EnginesComponent)
	metrics, err := cluster.Kubectl(ctx, "get", "--raw", fmt.Sprintf("/api/v1/namespaces/%s/pods/%s:%d/proxy/metrics", pod.Namespace, pod.Name, names.MetricsPort))
	found := regexp.MustCompile(`ecvolume_engine_live_bytes\{namespace="` + a.namespace + `",[^}]*\} (\S+)`).FindStringSubmatch(metrics)
	if found == nil {
		return 0, fmt.Errorf("the volume has no metrics: %w", err)
	}
	return strconv.ParseFloat(found[1], 64)
}

var _ = Describe("A mount", Label("uninterrupted"), func() {
	var app *mountedApp
	BeforeEach(func(ctx SpecContext) { app = newMountedApp(ctx) })

	// through has the database go on, on the same mount.
	through := func(ctx context.Context, event string, cause func()) {
		GinkgoHelper()
		By(event)
		generation, before := app.generation(ctx), app.awaitCommits(ctx).commits
		cause()
		app.nodePod(ctx, pluginComponent)
		app.nodePod(ctx, names.EnginesComponent)
		AddReportEntry("longest pause: "+event, app.awaitCommits(ctx).longestPauseSince(before).Round(100*time.Millisecond))
		Expect(app.generation(ctx)).To(Equal(generation))
	}
	deletePods := func(ctx context.Context, components ...string) func() {
		return func() {
			var pods []string
			for _, component := range components {
				pods = append(pods, app.nodePod(ctx, component).Name)
			}
			cluster.MustKubectl(ctx, append([]string{"--namespace", cluster.OperatorNamespace, "delete", "pods"}, pods...)...)
		}
	}
	unmountAndVerify := func(ctx context.Context) {
		GinkgoHelper()
		log, awaitGone := app.awaitCommits(ctx), app.noteTraces(ctx)
		app.stop(ctx)
		awaitGone()
		app.run(ctx, mountingPod(idleScript, cluster.ControlPlane))
		app.verifyDatabase(ctx, log)
	}

	It("outlasts the deletion of both of our pods on its node at once", Label("essential"), Serial, func(ctx SpecContext) {
		app.runMovableDatabase(ctx, smallVolume)
		through(ctx, "deleting both pods", deletePods(ctx, names.EnginesComponent, pluginComponent))
		unmountAndVerify(ctx)
	})

	It("outlasts each of our pods, the operator, the kubelet and containerd", Serial, func(ctx SpecContext) {
		node := app.runMovableDatabase(ctx, smallVolume)
		through(ctx, "deleting the engines' pod", deletePods(ctx, names.EnginesComponent))
		through(ctx, "deleting the node plugin's pod", deletePods(ctx, pluginComponent))
		through(ctx, "killing the engines' pod", func() { killPod(ctx, client.ObjectKeyFromObject(app.nodePod(ctx, names.EnginesComponent))) })
		through(ctx, "restarting the operator", func() { cluster.RestartOperator(ctx) })
		for _, service := range []string{"kubelet", "containerd"} {
			through(ctx, "restarting "+service, func() {
				cluster.Restart(ctx, node, service)
				// A new kubelet is Ready before it knows its pods.
				Eventually(ctx, func() (string, error) {
					return cluster.Kubectl(ctx, "--namespace", app.namespace, "logs", app.pod.Name)
				}).ShouldNot(BeEmpty())
			})
		}
		unmountAndVerify(ctx)
	})

	It("fails like a disk in a power cut, and comes back by itself, if both of our pods are killed", Serial, func(ctx SpecContext) {
		node := app.runMovableDatabase(ctx, smallVolume)
		log, old := app.awaitCommits(ctx), app.pod.Name
		runOn(ctx, node, "pkill", "-KILL", "-f", "^[^ ]*ecvolume-operator (keeper|holder)")
		start := time.Now()
		app.awaitPod(ctx)
		AddReportEntry("from the kill to a running pod", time.Since(start).Round(100*time.Millisecond))
		app.awaitEvent(ctx, old, "on the node all ended")
		app.verifyDatabase(ctx, log, app.awaitCommits(ctx))
	})

	// awaitMove reports how long the pod takes to run elsewhere.
	awaitMove := func(ctx context.Context, since string) {
		GinkgoHelper()
		start, node := time.Now(), app.pod.Spec.NodeName
		app.awaitPod(ctx)
		AddReportEntry("from "+since+" to a running pod", time.Since(start).Round(100*time.Millisecond))
		Expect(app.pod.Spec.NodeName).NotTo(Equal(node))
	}

	It("fails over from a node that is cut off, and the writer that comes back changes nothing", Label("essential"), Serial, func(ctx SpecContext) {
		node := app.runMovableDatabase(ctx, smallVolume+", mount: {failover: true}")
		old, before := app.pod, app.awaitCommits(ctx)
		cluster.CutOff(ctx, node)
		cluster.AwaitNotReady(ctx, node)
		awaitMove(ctx, "NotReady")
		app.awaitEvent(ctx, old.Name, "does not answer, so this pod is replaced")
		app.verifyDatabase(ctx, before, app.awaitCommits(ctx))
		generation := app.generation(ctx)

		By("letting the old writer, whose file system is still mounted, reach the shards again")
		mounts := func() (string, error) { return cluster.OnNode(ctx, node, "cat", "/proc/mounts") }
		Expect(mounts()).To(ContainSubstring(string(old.UID)))
		cluster.Reconnect(ctx, node)
		Eventually(ctx, mounts).ShouldNot(ContainSubstring(string(old.UID)))
		after := app.awaitCommits(ctx)
		Expect(app.generation(ctx)).To(Equal(generation), "the rightful writer was fenced")

		app.stop(ctx)
		app.run(ctx, mountingPod(idleScript, cluster.ControlPlane))
		app.verifyDatabase(ctx, before, after)
	})

	It("stays on a dead node without that setting, until a person deletes its pod by force", Serial, func(ctx SpecContext) {
		node := app.runMovableDatabase(ctx, smallVolume)
		log := app.awaitCommits(ctx)
		cluster.PowerOff(ctx, node)
		cluster.AwaitNotReady(ctx, node)
		Consistently(ctx, app.pods).WithTimeout(25 * time.Second).Should(ConsistOf(HaveField("ObjectMeta.UID", app.pod.UID)))
		app.kubectl(ctx, "delete", "pod", app.pod.Name, "--force", "--grace-period=0")
		awaitMove(ctx, "the deletion")
		app.verifyDatabase(ctx, log, app.awaitCommits(ctx))
	})

	It("fails once I/O has waited for its deadline, which can be given while it waits", Serial, func(ctx SpecContext) {
		app.runMovableDatabase(ctx, smallVolume)
		log, old, shards := app.awaitCommits(ctx), app.pod, app.awaitRedundant(ctx).Status.Shards
		cluster.CutOff(ctx, shards[0].Node, shards[1].Node)
		app.awaitCondition(ctx, "Responsive", "WaitingForShards")
		app.kubectl(ctx, "patch", "ecvolume", mountedName, "--type=merge", "--patch", `{"spec":{"mount":{"ioDeadline":"10s"}}}`)
		app.awaitEvent(ctx, old.Name, "longer than its deadline")
		awaitObjectGone(ctx, client.ObjectKeyFromObject(&old), &corev1.Pod{})
		cluster.Reconnect(ctx, shards[0].Node, shards[1].Node)
		app.awaitPod(ctx)
		app.verifyDatabase(ctx, log, app.awaitCommits(ctx))
	})

	It("frees the space of deleted files, and takes limits from a VolumeAttributesClass", func(ctx SpecContext) {
		app.claimFromClass(ctx, mountedName, "ReadWriteOnce", `parameters: {"n": "3", k: "2", mount.trimInterval: 10s}`)
		app.run(ctx, mountingPod(idleScript, cluster.ControlPlane))
		const size = 16 << 20
		app.mustShell(ctx, fmt.Sprintf("head -c %d /dev/urandom >/data/deleted; sync -f /data", size))
		before, err := app.liveBytes(ctx)
		Expect(before, err).To(BeNumerically(">", size))
		app.mustShell(ctx, "rm /data/deleted; sync -f /data")
		Eventually(ctx, app.liveBytes).WithPolling(2 * time.Second).Should(BeNumerically("<", before-size*9/10))

		class := app.namespace
		Expect(cluster.Apply(ctx, app.namespace, strings.Join([]string{
			"apiVersion: storage.k8s.io/v1", "kind: VolumeAttributesClass", "metadata: {name: " + class + "}",
			"driverName: ecvolume.io", `parameters: {mount.maxIOPS: "10"}`,
		}, "\n"))).To(Succeed())
		DeferCleanup(func(ctx context.Context) {
			cluster.MustKubectl(ctx, "delete", "volumeattributesclass", class, "--wait=false")
		})
		// At ten a second these take half a minute, and without a limit a moment.
		finishes := func() bool {
			return app.mustShell(ctx, "timeout 3 dd if=/dev/zero of=/data/file bs=4k count=300 oflag=direct status=none && echo yes || true") == "yes"
		}
		Eventually(ctx, finishes).Should(BeTrue())
		app.kubectl(ctx, "patch", "pvc", mountedName, "--patch", `{"spec":{"volumeAttributesClassName":"`+class+`"}}`)
		Eventually(ctx, app.claim).Should(HaveField("Status.CurrentVolumeAttributesClassName", HaveValue(Equal(class))))
		Eventually(ctx, finishes).Should(BeFalse())
	})
})
