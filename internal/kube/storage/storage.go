// Package storage answers questions about Kubernetes' storage objects the way Kubernetes itself does.
package storage

import (
	"cmp"
	"slices"

	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
)

const defaultClassAnnotation = "storageclass.kubernetes.io/is-default-class"

// Class returns the class that a PVC gets, or nil. With no name that is a default one: the newest, and then the first by name.
func Class(classes []storagev1.StorageClass, name *string) (chosen *storagev1.StorageClass) {
	for i := range classes {
		class := &classes[i]
		if name != nil && class.Name == *name {
			return class
		}
		if name == nil && class.Annotations[defaultClassAnnotation] == "true" && (chosen == nil ||
			cmp.Or(chosen.CreationTimestamp.Compare(class.CreationTimestamp.Time), cmp.Compare(class.Name, chosen.Name)) < 0) {
			chosen = class
		}
	}
	return chosen
}

// Uses reports whether a pod has not ended, and names one of the PVCs.
func Uses(pod *corev1.Pod, claims ...string) bool {
	return !Ended(pod) && slices.ContainsFunc(pod.Spec.Volumes, func(v corev1.Volume) bool {
		return v.PersistentVolumeClaim != nil && slices.Contains(claims, v.PersistentVolumeClaim.ClaimName) ||
			v.Ephemeral != nil && slices.Contains(claims, pod.Name+"-"+v.Name)
	})
}

// Ended reports whether a pod will not run again, and so holds no volume.
func Ended(pod *corev1.Pod) bool {
	return pod.Status.Phase == corev1.PodSucceeded || pod.Status.Phase == corev1.PodFailed
}
