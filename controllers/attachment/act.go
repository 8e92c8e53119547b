package attachment

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"time"

	storagev1 "k8s.io/api/storage/v1"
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
	recheckDelay  = 5 * time.Second
	maxErrorBytes = 1024 // the API's limit
)

func (r *reconciler) act(ctx context.Context, next step, seen observed) (ctrl.Result, error) {
	attachment := seen.attachment
	if next != wait && next != updateEngine {
		log.FromContext(ctx).V(1).Info("Acting", "step", next)
	}
	var err error
	switch next {
	case refuse:
		return ctrl.Result{RequeueAfter: recheckDelay}, r.reportError(ctx, attachment, seen.obstacle())
	case backOff:
		engine := seen.engine()
		return ctrl.Result{RequeueAfter: minEngineLife - seen.now.Sub(engine.started)}, r.reportError(ctx, attachment, "the volume's engine has ended: "+engine.ended)
	case detach:
		return ctrl.Result{RequeueAfter: recheckDelay}, r.detachIfUnused(ctx, seen)
	case adopt:
		key, _ := csi.VolumeOf(seen.pv)
		patch := lockedPatch(attachment)
		attachment.Labels = labels.Merge(attachment.Labels, volumeLabels(key))
		controllerutil.AddFinalizer(attachment, finalizer)
		err = r.Patch(ctx, attachment, patch)
	case startEngine:
		err = r.startEngine(ctx, seen)
	case updateEngine:
		err = r.updateEngine(ctx, seen)
	case markServing:
		if seen.pod == nil {
			if err = r.updateEngine(ctx, seen); err != nil {
				break
			}
		}
		patch := lockedPatch(attachment)
		attachment.Status = storagev1.VolumeAttachmentStatus{
			Attached: true, AttachmentMetadata: map[string]string{csi.GenerationKey: seen.engine().generation},
		}
		if seen.Owner != nil {
			attachment.Status.AttachmentMetadata[csi.OwnerKey] = seen.Owner.Name
		}
		err = r.Status().Patch(ctx, attachment, patch)
	case markLost:
		err = r.setMetadata(ctx, attachment, map[string]string{lostKey: attachment.Status.AttachmentMetadata[csi.GenerationKey]})
	case restartConsumers:
		err = r.clearLoss(ctx, seen)
	case stopForDetach:
		// Kubernetes unmounts first, so there are none unless someone deleted the VolumeAttachment by hand.
		if err = r.restartConsumers(ctx, seen, hasMounted); err == nil {
			err = r.endEngine(ctx, seen, stopped, stopGraceSeconds)
		}
	case stopEngine:
		err = r.endEngine(ctx, seen, stopped, stopGraceSeconds)
	case killEngine:
		err = r.endEngine(ctx, seen, abandoned, killGraceSeconds)
	case forgetEngine:
		if seen.pod != nil {
			err = r.deletePod(ctx, seen.pod, 0)
		} else {
			err = r.setRecord(ctx, attachment, nil)
		}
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

// startEngine stores the generation before an engine has it, so a crash in between skips a number and never repeats one.
func (r *reconciler) startEngine(ctx context.Context, seen observed) error {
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
	if err := r.deleteBudget(ctx, seen.attachment); err != nil {
		return err
	}
	return r.setRecord(ctx, seen.attachment, &record{Generation: generation, Started: metav1.NewTime(seen.now)})
}

// updateEngine notes its keeper, and leaves the rest to the dispatcher.
func (r *reconciler) updateEngine(ctx context.Context, seen observed) error {
	if seen.pod != nil {
		return r.updatePod(ctx, seen)
	}
	if seen.keeper != nil {
		seen.record.IP, seen.record.Keeper, seen.record.Term = seen.keeper.Status.PodIP, seen.keeper.UID, seen.keeper.report.Term
	}
	return r.setRecord(ctx, seen.attachment, seen.record)
}

func (r *reconciler) endEngine(ctx context.Context, seen observed, how fate, podGraceSeconds int64) error {
	if seen.pod != nil {
		return r.deletePod(ctx, seen.pod, podGraceSeconds)
	}
	seen.record.Fate = how
	return r.setRecord(ctx, seen.attachment, seen.record)
}

// clearLoss stops the engine before the metadata goes, or it would look like one that has yet to start.
func (r *reconciler) clearLoss(ctx context.Context, seen observed) error {
	if err := r.restartConsumers(ctx, seen, anyPod); err != nil {
		return err
	}
	if seen.record != nil && seen.record.Fate == running {
		if err := r.endEngine(ctx, seen, stopped, stopGraceSeconds); err != nil {
			return err
		}
	}
	return r.setMetadata(ctx, seen.attachment, nil)
}

func (r *reconciler) release(ctx context.Context, attachment *storagev1.VolumeAttachment) error {
	if err := r.deleteBudget(ctx, attachment); err != nil {
		return err
	}
	patch := lockedPatch(attachment)
	controllerutil.RemoveFinalizer(attachment, finalizer)
	return client.IgnoreNotFound(r.Patch(ctx, attachment, patch))
}
