package failover

import (
	"context"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/controllers/state"
	"github.com/ecvolume/ecvolume/internal/kube/csi"
	"github.com/ecvolume/ecvolume/internal/kube/storage"
)

func (r *reconciler) observe(ctx context.Context, node *corev1.Node) (seen observed, _ error) {
	var (
		nodes corev1.NodeList
		pods  corev1.PodList
	)
	if err := r.List(ctx, &nodes, client.UnsafeDisableDeepCopy); err != nil {
		return seen, err
	}
	if err := r.live.List(ctx, &pods, client.MatchingFields{"spec.nodeName": node.Name}); err != nil {
		return seen, err
	}
	seen = observed{node: node, nodes: nodes.Items, now: time.Now()}
	for i := range pods.Items {
		if storage.Ended(&pods.Items[i]) {
			continue
		}
		next := pod{Pod: &pods.Items[i]}
		for _, source := range next.Spec.Volumes {
			if err := r.observeVolume(ctx, &next, source); err != nil {
				return seen, err
			}
		}
		seen.pods = append(seen.pods, next)
	}
	return seen, nil
}

func (r *reconciler) observeVolume(ctx context.Context, p *pod, source corev1.Volume) error {
	var claimName string
	switch {
	case source.PersistentVolumeClaim != nil:
		claimName = source.PersistentVolumeClaim.ClaimName
	case source.Ephemeral != nil:
		claimName = p.Name + "-" + source.Name
	default:
		p.tied = p.tied || !goesWithPod(source)
		return nil
	}
	volume, err := r.volumeOf(ctx, p.Namespace, claimName)
	if volume == nil {
		p.tied = true
		return err
	}
	p.handles = append(p.handles, csi.Handle(client.ObjectKeyFromObject(volume)))
	// Without its shards it could not start elsewhere, and where it is it may be running.
	p.tied = p.tied || !volume.Spec.Mount.Failover || !meta.IsStatusConditionTrue(volume.Status.Conditions, v1alpha1.ConditionReady)
	return nil
}

// volumeOf returns nil for a claim that has no ECVolume.
func (r *reconciler) volumeOf(ctx context.Context, namespace, claimName string) (*v1alpha1.ECVolume, error) {
	claim, err := state.Find[corev1.PersistentVolumeClaim](ctx, r, namespace, claimName)
	if claim == nil || claim.Spec.VolumeName == "" {
		return nil, err
	}
	pv, err := state.Find[corev1.PersistentVolume](ctx, r, "", claim.Spec.VolumeName)
	if pv == nil {
		return nil, err
	}
	key, ours := csi.VolumeOf(pv)
	if !ours {
		return nil, nil
	}
	return state.Find[v1alpha1.ECVolume](ctx, r, key.Namespace, key.Name)
}
