package attachment

import (
	"context"
	"net"
	"strconv"

	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/internal/kube/csi"
	"github.com/ecvolume/ecvolume/internal/kube/names"
	"github.com/ecvolume/ecvolume/internal/kube/storage"
)

// An Engine is a volume's latest. An earlier one, left on a lost node, does not speak for the volume even before its
// successor runs.
type Engine struct {
	Node string
	// Serves means that it has opened the volume, and is not stopping.
	Serves bool
	// OfFirstRelease means that it has no snapshots, and cannot open a volume that has any.
	OfFirstRelease bool

	generation uint64
	ip         string
}

// LatestEngine picks among a volume's attachments and attachment pods. It is nil if no engine may be running.
func LatestEngine(attachments []storagev1.VolumeAttachment, pods []corev1.Pod) (latest *Engine) {
	consider := func(engine Engine) {
		if latest == nil || engine.generation > latest.generation {
			latest = &engine
		}
	}
	for i := range attachments {
		if attachment, record := &attachments[i], recordOf(&attachments[i]); record != nil {
			serves := record.Fate == running && attachment.Status.AttachmentMetadata[csi.GenerationKey] != ""
			consider(Engine{Node: attachment.Spec.NodeName, Serves: serves, generation: uint64(record.Generation), ip: record.IP})
		}
	}
	for i := range pods {
		pod := &pods[i]
		engine := Engine{Node: pod.Spec.NodeName, Serves: stateOfPod(pod).serves(), OfFirstRelease: true}
		if engine.generation, _ = strconv.ParseUint(pod.Annotations[generationAnnotation], 10, 32); !storage.Ended(pod) {
			engine.ip = pod.Status.PodIP
		}
		consider(engine)
	}
	return latest
}

// FindEngine is LatestEngine, for a reader that has no indexes.
func FindEngine(ctx context.Context, reader client.Reader, namespace string, volume client.ObjectKey) (*Engine, error) {
	var pods corev1.PodList
	labels := volumeLabels(volume)
	labels[names.ComponentLabel] = names.AttachmentComponent
	if err := reader.List(ctx, &pods, client.InNamespace(namespace), client.MatchingLabels(labels)); err != nil {
		return nil, err
	}
	attachments, err := List(ctx, reader, volume)
	return LatestEngine(attachments, pods.Items), err
}

// Address returns that of one of its ports. It is empty if there is no engine, or its pod is not known to be running.
func (e *Engine) Address(port int) string {
	if e == nil || e.ip == "" {
		return ""
	}
	return net.JoinHostPort(e.ip, strconv.Itoa(port))
}
