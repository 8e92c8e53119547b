package ecvolume

import (
	"context"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/component-helpers/scheduling/corev1/nodeaffinity"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/controllers/ecvolume/decide"
)

// nodes says where things are, and whether those places work.
type nodes struct{ *scope }

// holding finds a disk by its pod, or else by the nodes that its PV can be reached from. Both may be nil.
func (n nodes) holding(ctx context.Context, pod *corev1.Pod, pv *corev1.PersistentVolume) (decide.Node, error) {
	if pod != nil && pod.Spec.NodeName != "" {
		node, err := fetch[corev1.Node](ctx, n.api, pod.Spec.NodeName)
		if err != nil || node == nil {
			return decide.Node{Name: pod.Spec.NodeName, Gone: true}, err
		}
		return n.describe(node), nil
	}
	if pv == nil || pv.Spec.NodeAffinity == nil || pv.Spec.NodeAffinity.Required == nil {
		return decide.Node{}, nil
	}
	selector, err := nodeaffinity.NewNodeSelector(pv.Spec.NodeAffinity.Required)
	if err != nil {
		return decide.Node{}, err
	}
	var nodes corev1.NodeList
	if err := n.api.client.List(ctx, &nodes, client.UnsafeDisableDeepCopy); err != nil {
		return decide.Node{}, err
	}
	place := decide.Node{Gone: true}
	for i := range nodes.Items {
		if node := &nodes.Items[i]; selector.Match(node) {
			place = either(place, n.describe(node))
		}
	}
	return place, nil
}

func (n nodes) describe(node *corev1.Node) decide.Node {
	return decide.Node{Name: node.Name, Domain: node.Labels[n.volume.Spec.TopologyKey], DownSince: downSince(node), Cordoned: node.Spec.Unschedulable}
}

// either describes a disk that can be reached from both a and b.
func either(a, b decide.Node) decide.Node {
	if a.Gone {
		return b
	}
	both := decide.Node{Cordoned: a.Cordoned && b.Cordoned}
	if a.Domain == b.Domain {
		both.Domain = a.Domain
	}
	if !a.DownSince.IsZero() && !b.DownSince.IsZero() {
		both.DownSince = a.DownSince
		if b.DownSince.After(a.DownSince) {
			both.DownSince = b.DownSince
		}
	}
	return both
}

// downSince returns when a node stopped being ready, or the zero time.
func downSince(node *corev1.Node) time.Time {
	for _, condition := range node.Status.Conditions {
		switch {
		case condition.Type != corev1.NodeReady:
		case condition.Status == corev1.ConditionTrue:
			return time.Time{}
		case !condition.LastTransitionTime.IsZero():
			return condition.LastTransitionTime.Time
		}
	}
	return node.CreationTimestamp.Time
}

func (n nodes) down(ctx context.Context, name string) (bool, error) {
	if name == "" {
		return false, nil
	}
	node, err := fetch[corev1.Node](ctx, n.api, name)
	return node == nil || !downSince(node).IsZero(), err
}
