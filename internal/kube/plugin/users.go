package plugin

import (
	"context"
	"fmt"
	"slices"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/kube/names"
	"github.com/ecvolume/ecvolume/internal/kube/storage"
)

func (c *cluster) requireIdle(ctx context.Context, volume *v1alpha1.ECVolume) error {
	if err := requireFormatted(volume); err != nil {
		return err
	}
	user, err := c.userOf(ctx, volume)
	if user != "" {
		return fmt.Errorf("volume %s is in use by %s", volume.Name, user)
	}
	return err
}

// userOf names a pod or a node that uses the volume, or gives "".
func (c *cluster) userOf(ctx context.Context, volume *v1alpha1.ECVolume) (string, error) {
	var claims corev1.PersistentVolumeClaimList
	if err := c.List(ctx, &claims, client.InNamespace(volume.Namespace)); err != nil {
		return "", err
	}
	// A volume has a PVC of its own name, or was provisioned under its PV's.
	claimNames, pvNames := []string{volume.Name}, []string{volume.Name}
	for i := range claims.Items {
		if claim := &claims.Items[i]; claim.Name == volume.Name || claim.Spec.VolumeName == volume.Name {
			claimNames, pvNames = append(claimNames, claim.Name), append(pvNames, claim.Spec.VolumeName)
		}
	}

	var pods corev1.PodList
	if err := c.List(ctx, &pods, client.InNamespace(volume.Namespace)); err != nil {
		return "", err
	}
	for i := range pods.Items {
		if storage.Uses(&pods.Items[i], claimNames...) {
			return "pod " + pods.Items[i].Name, nil
		}
	}

	// An attachment outlives its pod for a moment, but not every user may see it.
	var attachments storagev1.VolumeAttachmentList
	if err := c.List(ctx, &attachments); err != nil && !apierrors.IsForbidden(err) {
		return "", err
	}
	for i := range attachments.Items {
		spec, labels := &attachments.Items[i].Spec, attachments.Items[i].Labels
		// The operator's labels also show a volume that is used through a restored PV of another name.
		labelled := labels[names.NamespaceLabel] == volume.Namespace && labels[names.VolumeLabel] == volume.Name
		if pv := spec.Source.PersistentVolumeName; labelled || pv != nil && slices.Contains(pvNames, *pv) {
			return "node " + spec.NodeName, nil
		}
	}
	return "", nil
}

// requireNoWriterJob refuses while a Job may yet fence another writer. No new one starts beside an import's pod.
func (c *cluster) requireNoWriterJob(ctx context.Context, volume *v1alpha1.ECVolume) error {
	var jobs batchv1.JobList
	err := c.List(ctx, &jobs, client.InNamespace(volume.Namespace), client.MatchingLabels{names.VolumeLabel: volume.Name, names.ComponentLabel: names.SnapshotComponent})
	if len(jobs.Items) > 0 || metav1.HasAnnotation(volume.ObjectMeta, v1alpha1.RevertAnnotation) {
		return fmt.Errorf("the snapshots of volume %s are being changed, or it is being reverted: try again after that", volume.Name)
	}
	if apierrors.IsForbidden(err) {
		return nil
	}
	return err
}
