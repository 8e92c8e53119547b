package attachment

import (
	"context"
	"errors"
	"fmt"
	"slices"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/internal/kube/csi"
	"github.com/ecvolume/ecvolume/internal/kube/storage"
)

// consumers returns the unfinished pods that use a PV on the attachment's node.
func (r *reconciler) consumers(ctx context.Context, seen observed, pv *corev1.PersistentVolume) ([]corev1.Pod, error) {
	key, ok := csi.ClaimOf(pv)
	if !ok {
		return nil, nil
	}
	// A released PV goes on naming its PVC, and another may have that name by now.
	claim, err := find[corev1.PersistentVolumeClaim](ctx, r, key)
	if err != nil || claim != nil && claim.Spec.VolumeName != "" && claim.Spec.VolumeName != pv.Name {
		return nil, err
	}
	var pods corev1.PodList
	err = r.live.List(ctx, &pods, client.InNamespace(key.Namespace), client.MatchingFields{"spec.nodeName": seen.attachment.Spec.NodeName})
	return slices.DeleteFunc(pods.Items, func(pod corev1.Pod) bool { return !storage.Uses(&pod, key.Name) }), err
}

// anyPod allows for a pod's status lagging behind its mount.
func anyPod(*corev1.Pod) bool { return true }

func hasMounted(pod *corev1.Pod) bool {
	return slices.ContainsFunc(pod.Status.Conditions, func(c corev1.PodCondition) bool {
		return c.Type == corev1.PodReadyToStartContainers && c.Status == corev1.ConditionTrue
	})
}

// restartConsumers deletes the pods that something will make again. A disk that has failed takes its unflushed
// writes with it, as in a power cut, so a file system that has seen them cannot carry on.
func (r *reconciler) restartConsumers(ctx context.Context, seen observed, affected func(*corev1.Pod) bool) error {
	err := r.restartConsumersOf(ctx, seen, seen.Owner, affected)
	// The first release mounted copies too.
	for _, pv := range seen.Copies {
		err = errors.Join(err, r.restartConsumersOf(ctx, seen, pv, hasMounted))
	}
	return err
}

func (r *reconciler) restartConsumersOf(ctx context.Context, seen observed, pv *corev1.PersistentVolume, affected func(*corev1.Pod) bool) error {
	pods, err := r.consumers(ctx, seen, pv)
	if err != nil {
		return err
	}
	var why string
	if engine := seen.engine(); engine != nil && engine.ended != "" {
		why = fmt.Sprintf(" (%.500s)", engine.ended)
	}
	for i := range pods {
		pod := &pods[i]
		switch {
		case pod.DeletionTimestamp != nil || !affected(pod):
		case metav1.GetControllerOf(pod) == nil:
			r.events.Eventf(pod, nil, corev1.EventTypeWarning, "AttachmentLost", "Remount",
				"The disk of PVC %s has failed%s, and no controller would replace this pod: if its I/O fails, make it again", pv.Spec.ClaimRef.Name, why)
		default:
			if err := r.Delete(ctx, pod, client.Preconditions{UID: &pod.UID}); client.IgnoreNotFound(err) != nil {
				return err
			}
			r.events.Eventf(pod, nil, corev1.EventTypeWarning, "AttachmentLost", "Remount",
				"The disk of PVC %s has failed%s, so this pod is replaced by one with a working mount", pv.Spec.ClaimRef.Name, why)
		}
	}
	return nil
}

// detachIfUnused deletes the attachment of a deleted node, once Kubernetes has let go of its pods.
// Kubernetes itself would wait six minutes for that node to report an unmount.
func (r *reconciler) detachIfUnused(ctx context.Context, seen observed) error {
	for _, pv := range append([]*corev1.PersistentVolume{seen.Owner}, seen.Copies...) {
		if pods, err := r.consumers(ctx, seen, pv); err != nil || len(pods) > 0 {
			return err
		}
	}
	return client.IgnoreNotFound(r.Delete(ctx, seen.attachment, client.Preconditions{UID: &seen.attachment.UID}))
}
