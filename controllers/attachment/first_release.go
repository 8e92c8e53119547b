package attachment

import (
	"context"
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	storagev1 "k8s.io/api/storage/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/internal/kube/storage"
)

// The first release ran each engine in an attachment pod, with a disruption budget. Those go on until they end.

const (
	configAnnotation = "ecvolume.io/engine"
	// stopGraceSeconds covers the engine's wait for its disk to be let go, and then its last flush.
	stopGraceSeconds = 60
	// killGraceSeconds is the shortest grace that still waits for the kubelet's word.
	killGraceSeconds = 1
)

func podName(attachment *storagev1.VolumeAttachment) string {
	sum := sha256.Sum256([]byte(attachment.Name))
	return fmt.Sprintf("ecvolume-attachment-%x", sum[:10])
}

func stateOfPod(pod *corev1.Pod) *engineState {
	state := &engineState{
		generation: pod.Annotations[generationAnnotation], started: pod.CreationTimestamp.Time, stopping: pod.DeletionTimestamp != nil,
		ready: slices.ContainsFunc(pod.Status.ContainerStatuses, func(c corev1.ContainerStatus) bool { return c.Ready }),
	}
	if storage.Ended(pod) || slices.ContainsFunc(pod.Status.ContainerStatuses, func(c corev1.ContainerStatus) bool {
		return c.State.Terminated != nil || c.RestartCount > 0
	}) {
		state.ended = failureOf(pod)
	}
	return state
}

// failureOf gives an ended pod's last words.
func failureOf(pod *corev1.Pod) string {
	reason := pod.Status.Message
	for _, container := range pod.Status.ContainerStatuses {
		if ended := container.State.Terminated; ended != nil {
			message := strings.TrimSpace(ended.Message)
			reason = fmt.Sprintf("%s (%s, exit code %d)", message[strings.LastIndexByte(message, '\n')+1:], ended.Reason, ended.ExitCode)
		}
	}
	return fmt.Sprintf("pod %s/%s: %s", pod.Namespace, pod.Name, reason)
}

func (r *reconciler) updatePod(ctx context.Context, seen observed) error {
	// A lost status must not take the addresses from an engine that is working.
	if seen.volume == nil || seen.volume.Status.VolumeID == "" || seen.pod.Annotations[configAnnotation] == configOf(seen.volume) {
		return nil
	}
	patch := client.MergeFrom(seen.pod.DeepCopy())
	metav1.SetMetaDataAnnotation(&seen.pod.ObjectMeta, configAnnotation, configOf(seen.volume))
	return client.IgnoreNotFound(r.Patch(ctx, seen.pod, patch))
}

func (r *reconciler) deletePod(ctx context.Context, pod *corev1.Pod, graceSeconds int64) error {
	if given := pod.DeletionGracePeriodSeconds; given != nil && *given <= graceSeconds {
		return nil
	}
	return client.IgnoreNotFound(r.Delete(ctx, pod, client.GracePeriodSeconds(graceSeconds), client.Preconditions{UID: &pod.UID}))
}

func (r *reconciler) deleteBudget(ctx context.Context, attachment *storagev1.VolumeAttachment) error {
	budget, err := find[policyv1.PodDisruptionBudget](ctx, r, client.ObjectKey{Namespace: r.Namespace, Name: podName(attachment)})
	if budget == nil {
		return err
	}
	return client.IgnoreNotFound(r.Delete(ctx, budget))
}
