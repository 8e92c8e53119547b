package attachment

import (
	"context"
	"net"
	"slices"
	"strconv"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/internal/kube/names"
	"github.com/ecvolume/ecvolume/internal/kube/storage"
)

// An Engine is the pod of a volume's latest one. An earlier engine, left on a lost node, does not speak for the volume
// even before its successor runs.
type Engine struct{ *corev1.Pod }

// LatestEngine picks among a volume's attachment pods. Its Pod is nil if there are none.
func LatestEngine(pods []corev1.Pod) (engine Engine) {
	var latest uint64
	for i := range pods {
		if generation, err := strconv.ParseUint(pods[i].Annotations[generationAnnotation], 10, 32); err == nil && generation >= latest {
			latest, engine.Pod = generation, &pods[i]
		}
	}
	return engine
}

// FindEngine looks for a volume's attachment pods in the operator's namespace.
func FindEngine(ctx context.Context, reader client.Reader, namespace string, volume client.ObjectKey) (Engine, error) {
	var pods corev1.PodList
	labels := volumeLabels(volume)
	labels[names.ComponentLabel] = names.AttachmentComponent
	err := reader.List(ctx, &pods, client.InNamespace(namespace), client.MatchingLabels(labels))
	return LatestEngine(pods.Items), err
}

// Address returns that of one of its ports. It is empty unless the pod is running.
func (e Engine) Address(port int) string {
	if e.Pod == nil || e.Status.PodIP == "" || storage.Ended(e.Pod) {
		return ""
	}
	return net.JoinHostPort(e.Status.PodIP, strconv.Itoa(port))
}

// Serves reports whether it has opened the volume, and is not stopping.
func (e Engine) Serves() bool { return observed{pod: e.Pod}.engineIsReady() }

// KnowsSnapshots is false for an engine of the first release. That cannot open a volume that has any.
func (e Engine) KnowsSnapshots() bool {
	return slices.ContainsFunc(e.Spec.Containers, func(c corev1.Container) bool {
		return slices.ContainsFunc(c.Ports, func(p corev1.ContainerPort) bool { return p.ContainerPort == names.ControlPort })
	})
}
