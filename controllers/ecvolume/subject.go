package ecvolume

import (
	"strconv"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/kube/names"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// subject is the ECVolume of one pass, and the objects that carry its labels.
type subject struct {
	key    types.NamespacedName
	volume *v1alpha1.ECVolume
	objects
	// id is the one on the shards' disks. It is known once they have been observed.
	id shardserver.VolumeID
}

// meta is the metadata of an object in the volume's namespace that goes when the ECVolume does.
func (s *subject) meta(name, component string) metav1.ObjectMeta {
	return metav1.ObjectMeta{
		Namespace: s.key.Namespace,
		Name:      name,
		Labels:    s.labels(component),
		OwnerReferences: []metav1.OwnerReference{{
			APIVersion: v1alpha1.GroupVersion.String(), Kind: "ECVolume", Name: s.key.Name, UID: s.volume.UID, Controller: new(true),
		}},
	}
}

func (s *subject) labels(component string) map[string]string {
	return map[string]string{names.ManagedByLabel: names.ManagedBy, names.ComponentLabel: component, names.VolumeLabel: s.key.Name}
}

func (s *subject) owns(object metav1.Object) bool { return metav1.IsControlledBy(object, s.volume) }

func (s *subject) shardMeta(index, incarnation int) metav1.ObjectMeta {
	meta := s.meta(names.Shard(s.key.Name, index, incarnation), names.ShardComponent)
	meta.Labels[names.IndexLabel], meta.Labels[names.IncarnationLabel] = strconv.Itoa(index), strconv.Itoa(incarnation)
	meta.Labels[names.DiskLabel] = diskLabel(index, incarnation)
	return meta
}

func diskLabel(index, incarnation int) string {
	return strconv.Itoa(index) + "-" + strconv.Itoa(incarnation)
}

func (s *subject) shardOf(object metav1.Object) (index, incarnation int, ok bool) {
	index, indexErr := strconv.Atoi(object.GetLabels()[names.IndexLabel])
	incarnation, incarnationErr := strconv.Atoi(object.GetLabels()[names.IncarnationLabel])
	return index, incarnation, indexErr == nil && incarnationErr == nil && index >= 0 &&
		object.GetName() == names.Shard(s.key.Name, index, incarnation)
}

// podOf returns a disk's pod. One left by an earlier ECVolume of this name has the wrong certificates and does not count.
func (s *subject) podOf(name string) *corev1.Pod {
	if pod := named(s.pods.Items, name); pod != nil && s.owns(pod) {
		return pod
	}
	return nil
}

// spent reports whether a disk can never serve again: no pod can start on a deleted PVC.
func (s *subject) spent(name string) bool {
	claim, pod := named(s.claims.Items, name), s.podOf(name)
	return (claim == nil || claim.DeletionTimestamp != nil) && (pod == nil || pod.DeletionTimestamp != nil || pod.Spec.NodeName == "")
}

// job returns the volume's Job of a kind, ended or not, or nil.
func (s *subject) job(kind jobKind) *batchv1.Job {
	if job := named(s.jobs.Items, names.Job(s.key.Name, string(kind))); job != nil && s.owns(job) && job.DeletionTimestamp == nil {
		return job
	}
	return nil
}
