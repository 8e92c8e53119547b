package cluster

import (
	"context"
	"fmt"
	"strconv"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	coordinationv1 "k8s.io/api/coordination/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"
)

// Workers lists the nodes other than the control plane.
func Workers(ctx context.Context) []string {
	GinkgoHelper()
	var nodes corev1.NodeList
	Expect(Client.List(ctx, &nodes)).To(Succeed())
	var workers []string
	for _, node := range nodes.Items {
		if node.Name != ControlPlane {
			workers = append(workers, node.Name)
		}
	}
	return workers
}

// OnNode runs a command as root on a node.
func OnNode(ctx context.Context, node string, command ...string) (string, error) {
	return script(ctx, append([]string{"exec", node}, command...)...)
}

// PowerOff kills everything on the nodes, and returns before Kubernetes has noticed.
func PowerOff(ctx context.Context, nodes ...string) {
	GinkgoHelper()
	mustBeSerial()
	DeferCleanup(func(ctx context.Context) { PowerOn(ctx, nodes...) })
	mustScript(ctx, "power-off", nodes...)
}

// PowerOn boots the nodes that are off, and waits until they all take pods again.
func PowerOn(ctx context.Context, nodes ...string) {
	GinkgoHelper()
	mustScript(ctx, "power-on", nodes...)
	awaitReturn(ctx, nodes)
}

// CutOff drops all traffic to and from the nodes. Their processes run on, and OnNode still works.
func CutOff(ctx context.Context, nodes ...string) {
	GinkgoHelper()
	mustBeSerial()
	DeferCleanup(func(ctx context.Context) { Reconnect(ctx, nodes...) })
	mustScript(ctx, "cut-off", nodes...)
}

// Reconnect undoes CutOff, and waits until the nodes take pods again.
func Reconnect(ctx context.Context, nodes ...string) {
	GinkgoHelper()
	mustScript(ctx, "reconnect", nodes...)
	awaitReturn(ctx, nodes)
}

// Restart stops the kubelet or containerd on a node, and starts it again.
func Restart(ctx context.Context, node, service string) {
	GinkgoHelper()
	mustBeSerial()
	// The built-in cluster's nodes have no service manager.
	const restart = `[ ! -d /run/systemd/system ] || exec systemctl restart "$0"
		pid=$(pgrep --exact "$0")
		mapfile -d '' arguments <"/proc/$pid/cmdline"
		mapfile -d '' environment <"/proc/$pid/environ"
		kill "$pid"
		while [ -e "/proc/$pid" ]; do sleep 0.1; done
		setsid --fork env -i "${environment[@]}" "${arguments[@]}" </dev/null &>>"/var/log/$0.log"`
	Expect(OnNode(ctx, node, "bash", "-ec", restart, service)).To(BeEmpty())
	awaitReturn(ctx, []string{node})
}

// AwaitNotReady waits until Kubernetes has noticed that the nodes are gone, which takes about 20 s.
func AwaitNotReady(ctx context.Context, nodes ...string) {
	GinkgoHelper()
	for _, name := range nodes {
		Eventually(ctx, func(g Gomega) {
			var node corev1.Node
			g.Expect(Client.Get(ctx, client.ObjectKey{Name: name}, &node)).To(Succeed())
			g.Expect(isReady(&node)).To(BeFalse(), "node %s is Ready", name)
		}).Should(Succeed())
	}
}

// LabelNodes sets a label on the nodes until the spec ends.
func LabelNodes(ctx context.Context, key, value string, nodes ...string) {
	GinkgoHelper()
	label := func(ctx context.Context, value string) {
		patch := client.RawPatch(types.MergePatchType, fmt.Appendf(nil, `{"metadata": {"labels": {%q: %s}}}`, key, value))
		for _, name := range nodes {
			Expect(client.IgnoreNotFound(Client.Patch(ctx, &corev1.Node{ObjectMeta: metav1.ObjectMeta{Name: name}}, patch))).To(Succeed())
		}
	}
	DeferCleanup(label, "null")
	label(ctx, strconv.Quote(value))
}

// A node that was gone only briefly never stopped being Ready, so only a fresh lease shows that it is back.
func awaitReturn(ctx context.Context, nodes []string) {
	GinkgoHelper()
	since := time.Now()
	for _, name := range nodes {
		Eventually(ctx, func(g Gomega) {
			var lease coordinationv1.Lease
			g.Expect(Client.Get(ctx, client.ObjectKey{Namespace: corev1.NamespaceNodeLease, Name: name}, &lease)).To(Succeed())
			g.Expect(lease.Spec.RenewTime.Time).To(BeTemporally(">", since), "node %s's lease", name)
			var node corev1.Node
			g.Expect(Client.Get(ctx, client.ObjectKey{Name: name}, &node)).To(Succeed())
			g.Expect(isReady(&node)).To(BeTrue(), "node %s is not Ready", name)
			g.Expect(node.Spec.Taints).NotTo(ContainElement(HaveField("Key", BeElementOf(corev1.TaintNodeNotReady, corev1.TaintNodeUnreachable))))
		}).Should(Succeed())
	}
}

func isReady(node *corev1.Node) bool {
	for _, condition := range node.Status.Conditions {
		if condition.Type == corev1.NodeReady {
			return condition.Status == corev1.ConditionTrue
		}
	}
	return false
}

func mustBeSerial() {
	GinkgoHelper()
	Expect(CurrentSpecReport().IsSerial).To(BeTrue(), "a spec that disturbs a node must be Serial")
}
