// Package claim gives each ECVolume its PV and PVC, tells that PVC what the volume waits for, and keeps the volume
// from going while it is in use.
package claim

import (
	"context"
	"errors"

	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/tools/events"
	"k8s.io/utils/clock"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"
	"sigs.k8s.io/controller-runtime/pkg/handler"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/controllers/attachment"
	"github.com/ecvolume/ecvolume/controllers/state"
	"github.com/ecvolume/ecvolume/controllers/waits"
	"github.com/ecvolume/ecvolume/internal/kube/csi"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

// conditionBound is true while the ECVolume's PVC is ready for a pod, and otherwise says why not.
const conditionBound = "ClaimBound"

type reconciler struct {
	client.Client
	observer
	// live is asked before a volume is let go.
	live   client.Reader
	events events.EventRecorder
}

// Setup adds the controllers to a manager.
func Setup(manager ctrl.Manager) error {
	pvs, err := csi.CachedPVs(context.Background(), manager.GetFieldIndexer(), manager.GetClient(), "claim.volumeHandle")
	if err != nil {
		return err
	}
	o, recorder := observer{cache: manager.GetClient(), pvs: pvs}, manager.GetEventRecorder("ecvolume-claim")
	watch := func(name string) *ctrl.Builder {
		return ctrl.NewControllerManagedBy(manager).
			Named(name).
			For(&v1alpha1.ECVolume{}).
			Watches(&corev1.PersistentVolumeClaim{}, handler.EnqueueRequestsFromMapFunc(o.volumesOfClaim)).
			Watches(&corev1.PersistentVolume{}, handler.EnqueueRequestsFromMapFunc(volumeOfPV))
	}
	return errors.Join(
		watch("claim").
			Watches(&storagev1.VolumeAttachment{}, handler.EnqueueRequestsFromMapFunc(volumeOfAttachment)).
			Watches(&v1alpha1.ECSnapshot{}, handler.EnqueueRequestsFromMapFunc(state.VolumeOfSnapshot)).
			Complete(&reconciler{Client: manager.GetClient(), live: manager.GetAPIReader(), observer: o, events: recorder}),
		watch("claim-events").
			Complete(&messenger{observer: o, live: manager.GetAPIReader(), announcer: waits.NewAnnouncer(recorder, clock.RealClock{})}),
	)
}

// volumesOfClaim names both the ECVolume that a PVC may belong to and the one behind its PV. If the cache lacks that
// PV, its arrival names the ECVolume.
func (o observer) volumesOfClaim(ctx context.Context, object client.Object) []ctrl.Request {
	requests := []ctrl.Request{{NamespacedName: client.ObjectKeyFromObject(object)}}
	pv := &corev1.PersistentVolume{}
	if name := object.(*corev1.PersistentVolumeClaim).Spec.VolumeName; name != "" && o.cache.Get(ctx, client.ObjectKey{Name: name}, pv) == nil {
		requests = append(requests, volumeOfPV(ctx, pv)...)
	}
	return requests
}

func volumeOfPV(_ context.Context, object client.Object) []ctrl.Request {
	if key, ok := csi.VolumeOf(object.(*corev1.PersistentVolume)); ok {
		return []ctrl.Request{{NamespacedName: key}}
	}
	return nil
}

func volumeOfAttachment(_ context.Context, object client.Object) []ctrl.Request {
	if key, ok := attachment.VolumeOf(object); ok {
		return []ctrl.Request{{NamespacedName: key}}
	}
	return nil
}

func (r *reconciler) Reconcile(ctx context.Context, request ctrl.Request) (ctrl.Result, error) {
	volume := &v1alpha1.ECVolume{}
	if err := r.Get(ctx, request.NamespacedName, volume); err != nil {
		return ctrl.Result{}, client.IgnoreNotFound(err)
	}
	seen, err := r.observe(ctx, volume)
	if err == nil && isDeleted(volume) && volume.Spec.DeletionPolicy == v1alpha1.DeletionPolicyDelete {
		seen.snapshot, err = takenSnapshot(ctx, r.live, volume)
	}
	if err != nil {
		return ctrl.Result{}, err
	}
	next, report := decide(seen)
	err = r.act(ctx, next, seen)
	if apierrors.IsForbidden(err) || apierrors.IsInvalid(err) { // a quota, say, or a class that cannot expand
		report = notBound(reasonRefused, "%v", err)
	}
	if (next == wait || err != nil) && !isStale(err) {
		if reportErr := r.report(ctx, volume, report); err == nil {
			err = reportErr
		}
	}
	if isStale(err) {
		return ctrl.Result{}, nil
	}
	return ctrl.Result{}, err
}

// isStale says whether the cache was behind. The event that it has yet to deliver brings the volume back.
func isStale(err error) bool {
	return apierrors.IsConflict(err) || apierrors.IsAlreadyExists(err) || apierrors.IsNotFound(err)
}

func (r *reconciler) act(ctx context.Context, next step, seen observed) error {
	volume := seen.volume
	switch next {
	case hold, release:
		patch := client.MergeFromWithOptions(volume.DeepCopy(), client.MergeFromWithOptimisticLock{})
		if next == hold {
			controllerutil.AddFinalizer(volume, names.InUseFinalizer)
		} else {
			controllerutil.RemoveFinalizer(volume, names.InUseFinalizer)
		}
		return r.Patch(ctx, volume, patch)
	case createPV:
		return r.Create(ctx, newPV(volume, seen.claim))
	case createClaim:
		return r.Create(ctx, newClaim(volume, seen.pv))
	case growClaim:
		patch := client.MergeFromWithOptions(seen.claim.DeepCopy(), client.MergeFromWithOptimisticLock{})
		seen.claim.Spec.Resources.Requests[corev1.ResourceStorage] = *volume.Status.Capacity
		return r.Patch(ctx, seen.claim, patch)
	case deleteClaim:
		return r.Delete(ctx, seen.claim, client.Preconditions{UID: &seen.claim.UID})
	case deletePV:
		return r.Delete(ctx, seen.pv, client.Preconditions{UID: &seen.pv.UID})
	case wait:
	}
	return nil
}

func (r *reconciler) report(ctx context.Context, volume *v1alpha1.ECVolume, report metav1.Condition) error {
	if report.Type == "" {
		return nil
	}
	patch := client.MergeFromWithOptions(volume.DeepCopy(), client.MergeFromWithOptimisticLock{})
	report.ObservedGeneration = volume.Generation
	if !meta.SetStatusCondition(&volume.Status.Conditions, report) {
		return nil
	}
	if err := r.Status().Patch(ctx, volume, patch); err != nil {
		return err
	}
	if report.Reason == reasonNameTaken || report.Reason == reasonRefused || report.Reason == reasonHasSnapshots {
		r.events.Eventf(volume, nil, corev1.EventTypeWarning, report.Reason, "Claim", "%s", report.Message)
	}
	return nil
}
