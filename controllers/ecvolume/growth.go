package ecvolume

import (
	"cmp"
	"context"
	"fmt"
	"strconv"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/controllers/ecvolume/decide"
	"github.com/ecvolume/ecvolume/controllers/state"
	"github.com/ecvolume/ecvolume/internal/base/size"
)

// These mark a PVC's request as the operator's own, which alone it may take back: the bytes, and when it asked.
const (
	askedBytesAnnotation = "ecvolume.io/asked-bytes"
	askedTimeAnnotation  = "ecvolume.io/asked-time"
)

func growthOf(claim *corev1.PersistentVolumeClaim) decide.Growth {
	var growth decide.Growth
	request, allocated := claim.Spec.Resources.Requests.Storage(), claim.Status.AllocatedResources.Storage()
	if claim.Annotations[askedBytesAnnotation] == strconv.FormatInt(request.Value(), 10) {
		growth.Asked, _ = time.Parse(time.RFC3339, claim.Annotations[askedTimeAnnotation])
	}
	growth.Started = allocated.Cmp(*request) >= 0
	for _, condition := range claim.Status.Conditions {
		switch condition.Type {
		case corev1.PersistentVolumeClaimResizing, corev1.PersistentVolumeClaimFileSystemResizePending:
			growth.Started = true
		case corev1.PersistentVolumeClaimControllerResizeError, corev1.PersistentVolumeClaimNodeResizeError:
			// The error of an earlier request stays until the driver has tried this one.
			if allocated.Equal(*request) {
				growth.Problem = state.Clip(cmp.Or(condition.Message, "its driver gave no reason"))
			}
		default:
		}
	}
	return growth
}

// resize keeps a refusal apart from the pass's failures: it is the size that cannot be had, and healing goes on.
func (d *disks) resize(ctx context.Context, resize decide.Resize) {
	disk, less := resize.Disk, resize.Bytes < resize.Disk.RequestedBytes
	err := d.patchClaim(ctx, disk.Name, func(claim *corev1.PersistentVolumeClaim) {
		claim.Spec.Resources.Requests = storageOf(resize.Bytes)
		metav1.SetMetaDataAnnotation(&claim.ObjectMeta, askedBytesAnnotation, strconv.FormatInt(resize.Bytes, 10))
		metav1.SetMetaDataAnnotation(&claim.ObjectMeta, askedTimeAnnotation, d.observed.Now.UTC().Format(time.RFC3339))
	})
	switch refused := apierrors.IsForbidden(err) || apierrors.IsInvalid(err); {
	case refused && less:
		// This cluster lets no request shrink. Without its mark the request is not tried again.
		d.api.did(d.patchClaim(ctx, disk.Name, func(claim *corev1.PersistentVolumeClaim) { delete(claim.Annotations, askedBytesAnnotation) }))
	case refused:
		d.cannotGrow = cmp.Or(d.cannotGrow, decide.Obstacle{Reason: v1alpha1.ReasonExpansionRefused, Message: state.Clip(err.Error())})
	case d.api.did(err):
		d.report.event(named(d.claims.Items, disk.Name), corev1.EventTypeNormal, "Resizing", fmt.Sprintf("Asked PVC %s for %s", disk.Name, size.Format(resize.Bytes)))
	}
}
