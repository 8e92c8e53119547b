package failover

import (
	"slices"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/ecvolume/ecvolume/internal/kube/names"
)

const (
	// patience comes on top of the time that Kubernetes takes to call a node's state unknown.
	patience = 15 * time.Second
	// inUsePrefix and a volume's handle are its name in a Node's status.
	inUsePrefix = "kubernetes.io/csi/" + names.Driver + "^"
)

// observed is a silent node, with its unfinished pods.
type observed struct {
	node  *corev1.Node
	pods  []pod
	nodes []corev1.Node
	now   time.Time
}

type pod struct {
	*corev1.Pod
	// handles are those of its ECVolumes.
	handles []string
	// tied means that one of its volumes is not ours, has no failover, or is not Ready.
	tied bool
}

func readiness(node *corev1.Node) corev1.NodeCondition {
	for _, condition := range node.Status.Conditions {
		if condition.Type == corev1.NodeReady {
			return condition
		}
	}
	return corev1.NodeCondition{}
}

// silentSince is zero for a node whose kubelet answers, even if only to say that it is not ready. That one can still unmount.
func silentSince(node *corev1.Node) time.Time {
	if ready := readiness(node); ready.Status == corev1.ConditionUnknown {
		return ready.LastTransitionTime.Time
	}
	return time.Time{}
}

func isOurs(name corev1.UniqueVolumeName) bool { return strings.HasPrefix(string(name), inUsePrefix) }

func concerns(node *corev1.Node) bool {
	return !silentSince(node).IsZero() && (slices.ContainsFunc(node.Status.VolumesInUse, isOurs) ||
		slices.ContainsFunc(node.Status.VolumesAttached, func(v corev1.AttachedVolume) bool { return isOurs(v.Name) }))
}

// goesWithPod reports whether a volume leaves nothing that a second copy of the pod could spoil.
func goesWithPod(v corev1.Volume) bool {
	return v.ConfigMap != nil || v.Secret != nil || v.Projected != nil || v.DownwardAPI != nil || v.EmptyDir != nil || v.Image != nil
}

func (p pod) movable() bool {
	owner := metav1.GetControllerOf(p)
	if len(p.handles) == 0 || p.tied || owner == nil || owner.Kind == "DaemonSet" || owner.Kind == "Node" {
		return false
	}
	// Such a pod wants to stay, and its replacement might be sent to the same node.
	return !slices.ContainsFunc(p.Spec.Tolerations, func(t corev1.Toleration) bool {
		return (t.Key == corev1.TaintNodeUnreachable || t.Key == "") && t.TolerationSeconds == nil && (t.Effect == "" || t.Effect == corev1.TaintEffectNoExecute)
	})
}

func (p pod) sharesWith(other pod) bool {
	return slices.ContainsFunc(p.handles, func(handle string) bool { return slices.Contains(other.handles, handle) })
}

// mostLookDead is more likely a fault of the control plane or its network than of the nodes.
func (o observed) mostLookDead() bool {
	dead := 0
	for i := range o.nodes {
		if readiness(&o.nodes[i]).Status != corev1.ConditionTrue {
			dead++
		}
	}
	return 2*dead > len(o.nodes)
}

// evictions leaves a pod whose volume another pod would hold on the node anyway.
func (o observed) evictions() []pod {
	if o.now.Sub(silentSince(o.node)) < patience || o.mostLookDead() {
		return nil
	}
	var moving, staying []pod
	for _, p := range o.pods {
		if p.movable() {
			moving = append(moving, p)
		} else {
			staying = append(staying, p)
		}
	}
	for ; len(staying) > 0; staying = staying[1:] {
		moving = slices.DeleteFunc(moving, func(p pod) bool {
			held := p.sharesWith(staying[0])
			if held {
				staying = append(staying, p)
			}
			return held
		})
	}
	return moving
}

// unused holds whatever the settings, since the pods are gone by a person's doing if not by failover's.
func (o observed) unused(name corev1.UniqueVolumeName) bool {
	handle, ours := strings.CutPrefix(string(name), inUsePrefix)
	return ours && !slices.ContainsFunc(o.pods, func(p pod) bool { return slices.Contains(p.handles, handle) })
}
