package claim

import (
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/kube/csi"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

// storageClass provisions nothing. Kubernetes lets a PVC grow only if it has a class that allows it.
const storageClass = "ecvolume-static"

// newPV is reserved for the claim, which is nil unless it has lost an earlier PV.
func newPV(volume *v1alpha1.ECVolume, claim *corev1.PersistentVolumeClaim) *corev1.PersistentVolume {
	reservation := &corev1.ObjectReference{APIVersion: "v1", Kind: "PersistentVolumeClaim", Namespace: volume.Namespace, Name: volume.Name}
	if claim != nil {
		reservation.UID = claim.UID
	}
	return &corev1.PersistentVolume{
		ObjectMeta: metav1.ObjectMeta{Name: csi.PVName(volume), Labels: map[string]string{names.ManagedByLabel: names.ManagedBy}},
		Spec: corev1.PersistentVolumeSpec{
			Capacity:                      corev1.ResourceList{corev1.ResourceStorage: *volume.Status.Capacity},
			AccessModes:                   []corev1.PersistentVolumeAccessMode{volume.Spec.Claim.AccessMode},
			VolumeMode:                    &volume.Spec.Claim.VolumeMode,
			StorageClassName:              storageClass,
			PersistentVolumeReclaimPolicy: corev1.PersistentVolumeReclaimRetain,
			ClaimRef:                      reservation,
			PersistentVolumeSource: corev1.PersistentVolumeSource{CSI: &corev1.CSIPersistentVolumeSource{
				Driver:       names.Driver,
				VolumeHandle: csi.Handle(client.ObjectKeyFromObject(volume)),
				FSType:       volume.Spec.Claim.FSType,
			}},
		},
	}
}

func newClaim(volume *v1alpha1.ECVolume, pv *corev1.PersistentVolume) *corev1.PersistentVolumeClaim {
	return &corev1.PersistentVolumeClaim{
		ObjectMeta: metav1.ObjectMeta{
			Namespace: volume.Namespace,
			Name:      volume.Name,
			Labels:    map[string]string{names.ManagedByLabel: names.ManagedBy},
			OwnerReferences: []metav1.OwnerReference{{
				APIVersion: v1alpha1.GroupVersion.String(), Kind: "ECVolume", Name: volume.Name, UID: volume.UID, Controller: new(true),
			}},
		},
		Spec: corev1.PersistentVolumeClaimSpec{
			VolumeName:       pv.Name,
			StorageClassName: &pv.Spec.StorageClassName,
			AccessModes:      pv.Spec.AccessModes,
			VolumeMode:       pv.Spec.VolumeMode,
			Resources:        corev1.VolumeResourceRequirements{Requests: pv.Spec.Capacity},
		},
	}
}
