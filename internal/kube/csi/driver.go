// Package csi is the CSI driver: a controller service that turns claims into ECVolumes, and a node
// service that mounts the disks that engines serve. Attaching is the operator's job.
package csi

import (
	"strings"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/util/validation"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

const (
	// GenerationKey is the entry of the publish context that names the one engine to mount from.
	GenerationKey = "generation"
	// OwnerKey is the entry that names the one PV to publish. Kubernetes has one VolumeAttachment for a handle on a
	// node, so a copy of that PV finds the volume attached.
	OwnerKey = "pv"

	provisionedLabel = "ecvolume.io/provisioned"
)

// IsProvisioned says whether the ECVolume was made for a claim, and so makes no claim of its own.
func IsProvisioned(volume *v1alpha1.ECVolume) bool { return volume.Labels[provisionedLabel] == "true" }

// Handle is the CSI volume id of an ECVolume. Unlike a UID, it survives a restore from a backup.
func Handle(volume types.NamespacedName) string { return volume.String() }

// VolumeOf names the ECVolume behind a PV, if the PV is this driver's.
func VolumeOf(pv *corev1.PersistentVolume) (volume types.NamespacedName, ok bool) {
	if pv.Spec.CSI == nil || pv.Spec.CSI.Driver != names.Driver {
		return volume, false
	}
	return parseHandle(pv.Spec.CSI.VolumeHandle)
}

func parseHandle(handle string) (volume types.NamespacedName, ok bool) {
	namespace, name, _ := strings.Cut(handle, "/")
	ok = len(validation.IsDNS1123Label(namespace)) == 0 && len(validation.IsDNS1123Subdomain(name)) == 0 &&
		len(name) <= validation.DNS1123LabelMaxLength
	return types.NamespacedName{Namespace: namespace, Name: name}, ok
}
