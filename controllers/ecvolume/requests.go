package ecvolume

import (
	"context"
	"errors"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/controllers/ecvolume/decide"
	"github.com/ecvolume/ecvolume/controllers/state"
	"github.com/ecvolume/ecvolume/controllers/workload"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

// requests are one pass's calls to the API server. One that fails does not stop the pass: one shard's trouble must
// not hold up another's healing.
type requests struct {
	// client reads from the cache, and live from the API server.
	client client.Client
	live   client.Reader

	errs []error
	// failure is the first of errs, for the status.
	failure decide.Obstacle
}

// did reports whether a step succeeded.
func (r *requests) did(err error) bool {
	switch {
	case err == nil:
		return true
	case apierrors.IsConflict(err), apierrors.IsAlreadyExists(err), apierrors.IsNotFound(err), apierrors.HasStatusCause(err, corev1.NamespaceTerminatingCause):
		return false
	}
	r.errs = append(r.errs, err)
	if r.failure.Reason == "" {
		r.failure = decide.Obstacle{Reason: "RequestFailed", Message: state.Clip(err.Error())}
		if workload.ExceedsQuota(err) {
			r.failure.Reason = "QuotaExceeded"
		}
	}
	return false
}

// create makes an object that the cache does not show. If the name is taken by one that it never will show, that is a failure.
func (r *requests) create(ctx context.Context, object client.Object) bool {
	err := r.client.Create(ctx, object)
	if apierrors.IsAlreadyExists(err) && r.takenByStranger(ctx, object) {
		err = errors.New(err.Error() + " and does not belong to this ECVolume; delete it or choose another name")
	}
	return r.did(err)
}

func (r *requests) takenByStranger(ctx context.Context, object client.Object) bool {
	kind, err := r.client.GroupVersionKindFor(object)
	if err != nil {
		return false
	}
	var holder metav1.PartialObjectMetadata
	holder.SetGroupVersionKind(kind)
	if r.live.Get(ctx, client.ObjectKeyFromObject(object), &holder) != nil {
		return false
	}
	for _, label := range []string{names.ManagedByLabel, names.ComponentLabel, names.VolumeLabel} {
		if holder.Labels[label] != object.GetLabels()[label] {
			return true
		}
	}
	return false
}

// remove deletes the very object that was observed, and reports whether this call did it.
func (r *requests) remove(ctx context.Context, object client.Object) bool {
	if object.GetDeletionTimestamp() != nil {
		return false
	}
	return r.did(r.client.Delete(ctx, object, client.Preconditions{UID: new(object.GetUID())}, client.PropagationPolicy(metav1.DeletePropagationBackground)))
}

// fetch returns a cluster-scoped object, or nil. Absence starts a replacement, so the cache's word for it is not enough.
func fetch[T any, P objectPointer[T]](ctx context.Context, r *requests, name string) (P, error) {
	object := P(new(T))
	err := r.client.Get(ctx, types.NamespacedName{Name: name}, object)
	if apierrors.IsNotFound(err) {
		err = r.live.Get(ctx, types.NamespacedName{Name: name}, object)
	}
	if apierrors.IsNotFound(err) {
		return nil, nil
	}
	return object, err
}
