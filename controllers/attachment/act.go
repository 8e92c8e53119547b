package attachment

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	policyv1 "k8s.io/api/policy/v1"
	storagev1 "k8s.io/api/storage/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"
	"sigs.k8s.io/controller-runtime/pkg/log"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/internal/kube/csi"
)

const (
	staleCacheDelay = 200 * time.Millisecond
	// recheckDelay paces the steps that wait on something unwatched.
	recheckDelay = 5 * time.Second
	// killGraceSeconds is the shortest grace that still waits for the kubelet's word.
	killGraceSeconds = 1
	maxErrorBytes    = 1024 // the API's limit
)

func (r *reconciler) act(ctx context.Context, next step, seen observed) (ctrl.Result, error) {
	attachment := seen.attachment
	if next != wait && next != updatePod {
		log.FromContext(ctx).V(1).Info("Acting", "step", next)
	}
	var err error
	switch next {
	case refuse:
		return ctrl.Result{RequeueAfter: recheckDelay}, r.reportError(ctx, attachment, seen.obstacle())
	case backOff:
		return ctrl.Result{RequeueAfter: minPodLife - seen.now.Sub(seen.pod.CreationTimestamp.Time)},
			r.reportError(ctx, attachment, failureOf(seen.pod))
	case detach:
		return ctrl.Result{RequeueAfter: recheckDelay}, r.detachIfUnused(ctx, seen)
	case adopt:
		key, _ := csi.VolumeOf(seen.pv)
		patch := lockedPatch(attachment)
		attachment.Labels = labels.Merge(attachment.Labels, volumeLabels(key))
		controllerutil.AddFinalizer(attachment, finalizer)
		err = r.Patch(ctx, attachment, patch)
	case startPod:
		if err = r.startPod(ctx, seen); apierrors.IsForbidden(err) {
			err = errors.Join(err, r.reportError(ctx, attachment, err.Error()))
		}
	case updatePod:
		err = r.updatePod(ctx, seen)
	case markServing:
		patch := lockedPatch(attachment)
		attachment.Status = storagev1.VolumeAttachmentStatus{
			Attached: true, AttachmentMetadata: map[string]string{csi.GenerationKey: seen.pod.Annotations[generationAnnotation]},
		}
		if seen.Owner != nil {
			attachment.Status.AttachmentMetadata[csi.OwnerKey] = seen.Owner.Name
		}
		err = r.Status().Patch(ctx, attachment, patch)
	case markLost:
		err = r.setMetadata(ctx, attachment, map[string]string{lostKey: attachment.Status.AttachmentMetadata[csi.GenerationKey]})
	case restartConsumers:
		if err = r.restartConsumers(ctx, seen, anyPod); err == nil {
			err = r.setMetadata(ctx, attachment, nil)
		}
	case stopForDetach:
		// Kubernetes unmounts first, so there are none unless someone deleted the VolumeAttachment by hand.
		if err = r.restartConsumers(ctx, seen, hasMounted); err == nil {
			err = r.deletePod(ctx, seen, stopGraceSeconds)
		}
	case stopPod:
		err = r.deletePod(ctx, seen, stopGraceSeconds)
	case killPod:
		err = r.deletePod(ctx, seen, killGraceSeconds)
	case forgetPod:
		err = r.deletePod(ctx, seen, 0)
	case release:
		err = r.release(ctx, attachment)
	case wait:
	}
	return ctrl.Result{}, err
}

func lockedPatch(object client.Object) client.Patch {
	return client.MergeFromWithOptions(object.DeepCopyObject().(client.Object), client.MergeFromWithOptimisticLock{})
}

func (r *reconciler) setMetadata(ctx context.Context, attachment *storagev1.VolumeAttachment, metadata map[string]string) error {
	patch := lockedPatch(attachment)
	attachment.Status.AttachmentMetadata = metadata
	return r.Status().Patch(ctx, attachment, patch)
}

// reportError reaches the waiting pod as a FailedAttachVolume Event.
func (r *reconciler) reportError(ctx context.Context, attachment *storagev1.VolumeAttachment, message string) error {
	message = strings.ToValidUTF8(message[:min(len(message), maxErrorBytes)], "")
	if known := attachment.Status.AttachError; known != nil && known.Message == message {
		return nil
	}
	patch := lockedPatch(attachment)
	attachment.Status.AttachError = &storagev1.VolumeError{Time: metav1.Now(), Message: message}
	return r.Status().Patch(ctx, attachment, patch)
}

// startPod stores the generation before a pod has it, so a crash in between skips a number and never repeats one.
func (r *reconciler) startPod(ctx context.Context, seen observed) error {
	// A new PV has no count; the shards remember the last generation that reached them.
	last, _ := strconv.ParseInt(seen.Owner.Annotations[generationAnnotation], 10, 64)
	last = max(last, seen.volume.Status.AttachmentGeneration, 0)
	if last >= shardset.MaxGeneration {
		return r.reportError(ctx, seen.attachment, fmt.Sprintf("attachment generation %d is the last there can be", last))
	}
	generation := uint32(last + 1)
	patch := lockedPatch(seen.Owner)
	metav1.SetMetaDataAnnotation(&seen.Owner.ObjectMeta, generationAnnotation, fmt.Sprint(generation))
	if err := r.Patch(ctx, seen.Owner, patch); err != nil {
		return err
	}
	if err := r.ensureBudget(ctx, seen.attachment); err != nil {
		return err
	}
	return r.Create(ctx, newPod(r.Options, seen.attachment, seen.volume, generation))
}

func (r *reconciler) ensureBudget(ctx context.Context, attachment *storagev1.VolumeAttachment) error {
	budget := newBudget(r.Namespace, attachment)
	found, err := find[policyv1.PodDisruptionBudget](ctx, r, client.ObjectKeyFromObject(budget))
	if err != nil || found != nil {
		return err
	}
	return client.IgnoreAlreadyExists(r.Create(ctx, budget))
}

func (r *reconciler) updatePod(ctx context.Context, seen observed) error {
	// A lost status must not take the addresses from an engine that is working.
	if seen.volume != nil && seen.volume.Status.VolumeID != "" {
		if config := configOf(seen.volume); seen.pod.Annotations[configAnnotation] != config {
			patch := client.MergeFrom(seen.pod.DeepCopy())
			metav1.SetMetaDataAnnotation(&seen.pod.ObjectMeta, configAnnotation, config)
			if err := r.Patch(ctx, seen.pod, patch); err != nil {
				return client.IgnoreNotFound(err)
			}
		}
	}
	return r.ensureBudget(ctx, seen.attachment)
}

func (r *reconciler) deletePod(ctx context.Context, seen observed, graceSeconds int64) error {
	if given := seen.pod.DeletionGracePeriodSeconds; given != nil && *given <= graceSeconds {
		return nil
	}
	return client.IgnoreNotFound(r.Delete(ctx, seen.pod, client.GracePeriodSeconds(graceSeconds), client.Preconditions{UID: &seen.pod.UID}))
}

func (r *reconciler) release(ctx context.Context, attachment *storagev1.VolumeAttachment) error {
	if err := r.Delete(ctx, newBudget(r.Namespace, attachment)); client.IgnoreNotFound(err) != nil {
		return err
	}
	patch := lockedPatch(attachment)
	controllerutil.RemoveFinalizer(attachment, finalizer)
	return client.IgnoreNotFound(r.Patch(ctx, attachment, patch))
}
