package ecvolume

import (
	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	"k8s.io/apimachinery/pkg/labels"
	"sigs.k8s.io/controller-runtime/pkg/cache"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/internal/kube/names"
)

// CacheOptions keep a manager's cache to the operator's own pods, Secrets, Jobs and budgets, and to the fields it reads.
// The installed rights let it watch Secrets only in its own namespace, so name that. With none it watches them everywhere.
func CacheOptions(secretNamespaces ...string) cache.Options {
	ours := cache.ByObject{Label: labels.SelectorFromSet(labels.Set{names.ManagedByLabel: names.ManagedBy})}
	secrets := ours
	if len(secretNamespaces) > 0 {
		secrets.Namespaces = map[string]cache.Config{}
	}
	for _, namespace := range secretNamespaces {
		secrets.Namespaces[namespace] = cache.Config{}
	}
	return cache.Options{
		DefaultTransform: slim,
		ByObject: map[client.Object]cache.ByObject{
			&corev1.Pod{}: ours, &corev1.Secret{}: secrets, &batchv1.Job{}: ours, &policyv1.PodDisruptionBudget{}: ours,
		},
	}
}

// slim drops the bulk of the commonest objects. What it has slimmed can be patched, but never updated.
func slim(object any) (any, error) {
	switch object := object.(type) {
	case *corev1.Node:
		object.Status.Images = nil
	case *corev1.Pod:
		if object.Labels[names.ComponentLabel] == names.ShardComponent {
			object.Spec = corev1.PodSpec{NodeName: object.Spec.NodeName}
			for i, status := range object.Status.ContainerStatuses {
				object.Status.ContainerStatuses[i] = corev1.ContainerStatus{Name: status.Name, RestartCount: status.RestartCount}
			}
		}
	}
	return cache.TransformStripManagedFields()(object)
}
