package ecvolume

import (
	"context"
	"slices"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/component-helpers/scheduling/corev1/nodeaffinity"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/controllers/ecvolume/decide"
)

// nodes says where things are, and whether those places work.
type nodes struct{ *scope }

// locate finds a disk by its pod, or else by the nodes that its PV can be reached from. Both may be nil.
func (n nodes) locate(ctx context.Context, disk *decide.Disk, pod *corev1.Pod, pv *corev1.PersistentVolume) (err error) {
	if disk.Movable, err = n.movable(ctx, pv); err != nil {
		return err
	}
	if pod == nil || pod.Spec.NodeName == "" {
		if affinityOf(pv) == nil {
			return nil
		}
		reach, err := n.reach(ctx, pv)
		disk.Node = decide.Node{Gone: true}
		for _, node := range reach {
			disk.Node = either(disk.Node, node)
		}
		return err
	}
	node, err := fetch[corev1.Node](ctx, n.api, pod.Spec.NodeName)
	if err != nil || node == nil {
		disk.Node = decide.Node{Name: pod.Spec.NodeName, Gone: true}
		return err
	}
	if disk.Node = n.describe(node); disk.Movable && !disk.Node.DownSince.IsZero() {
		reach, err := n.reach(ctx, pv)
		disk.Refuge = slices.ContainsFunc(reach, func(node decide.Node) bool { return node.DownSince.IsZero() && !node.Cordoned })
		return err
	}
	return nil
}

func affinityOf(pv *corev1.PersistentVolume) *corev1.NodeSelector {
	if pv == nil || pv.Spec.NodeAffinity == nil {
		return nil
	}
	return pv.Spec.NodeAffinity.Required
}

// reach returns the nodes that a PV can be reached from.
func (n nodes) reach(ctx context.Context, pv *corev1.PersistentVolume) (reach []decide.Node, err error) {
	var selector *nodeaffinity.NodeSelector
	if affinity := affinityOf(pv); affinity != nil {
		if selector, err = nodeaffinity.NewNodeSelector(affinity); err != nil {
			return nil, err
		}
	}
	var all corev1.NodeList
	err = n.api.client.List(ctx, &all, client.UnsafeDisableDeepCopy)
	for i := range all.Items {
		if node := &all.Items[i]; selector == nil || selector.Match(node) {
			reach = append(reach, n.describe(node))
		}
	}
	return reach, err
}

// movable reports whether a PV can be attached to another node. One that needs no attaching, such as an NFS share,
// does not count: nothing would keep a pod on a node that is only cut off from writing beside its successor.
func (n nodes) movable(ctx context.Context, pv *corev1.PersistentVolume) (bool, error) {
	if attached, err := n.attached(ctx, pv); !attached || err != nil {
		return false, err
	}
	if affinity := affinityOf(pv); affinity == nil || onlyZonal(affinity) {
		return true, nil
	}
	reach, err := n.reach(ctx, pv)
	return len(reach) > 1, err
}

func (n nodes) attached(ctx context.Context, pv *corev1.PersistentVolume) (bool, error) {
	switch {
	case pv == nil || slices.Contains(pv.Spec.AccessModes, corev1.ReadWriteMany):
		return false, nil
	case pv.Spec.CSI == nil:
		source := pv.Spec.PersistentVolumeSource
		return source.AWSElasticBlockStore != nil || source.GCEPersistentDisk != nil || source.AzureDisk != nil ||
			source.Cinder != nil || source.VsphereVolume != nil, nil
	}
	var driver storagev1.CSIDriver
	err := n.api.client.Get(ctx, types.NamespacedName{Name: pv.Spec.CSI.Driver}, &driver, client.UnsafeDisableDeepCopy)
	return driver.Spec.AttachRequired != nil && *driver.Spec.AttachRequired, client.IgnoreNotFound(err)
}

// onlyZonal reports whether a PV is tied to nothing smaller than a zone, which may have no second node just now.
func onlyZonal(affinity *corev1.NodeSelector) bool {
	return !slices.ContainsFunc(affinity.NodeSelectorTerms, func(term corev1.NodeSelectorTerm) bool {
		return len(term.MatchFields) > 0 || slices.ContainsFunc(term.MatchExpressions, func(rule corev1.NodeSelectorRequirement) bool {
			return !strings.HasSuffix(rule.Key, "/zone") && !strings.HasSuffix(rule.Key, "/region")
		})
	})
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
