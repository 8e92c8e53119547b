package state

import (
	"context"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
)

const (
	// recheckDelay paces the waits for what is not watched.
	recheckDelay    = 3 * time.Second
	staleCacheDelay = 200 * time.Millisecond
)

// Find returns an object, or nil.
func Find[T any, P interface {
	*T
	client.Object
}](ctx context.Context, reader client.Reader, namespace, name string) (P, error) {
	object := P(new(T))
	if err := reader.Get(ctx, client.ObjectKey{Namespace: namespace, Name: name}, object); err != nil {
		return nil, client.IgnoreNotFound(err)
	}
	return object, nil
}

// PatchFinalizer adds or removes one.
func PatchFinalizer(ctx context.Context, api client.Writer, object client.Object, change func(client.Object, string) bool, finalizer string) error {
	patch := client.MergeFromWithOptions(object.DeepCopyObject().(client.Object), client.MergeFromWithOptimisticLock{})
	if !change(object, finalizer) {
		return nil
	}
	return api.Patch(ctx, object, patch)
}

// NamespaceGoes reports whether a namespace is being deleted. Its objects then go too, but nobody has asked for their data to.
func NamespaceGoes(ctx context.Context, live client.Reader, name string) (bool, error) {
	namespace, err := Find[corev1.Namespace](ctx, live, "", name)
	return err == nil && (namespace == nil || namespace.DeletionTimestamp != nil), err
}

// Result ends a reconcile, which comes again soon if it waits or if the cache was behind.
func Result(waits bool, err error) (ctrl.Result, error) {
	switch {
	case apierrors.IsConflict(err), apierrors.IsAlreadyExists(err), apierrors.IsNotFound(err):
		return ctrl.Result{RequeueAfter: staleCacheDelay}, nil
	case err == nil && waits:
		return ctrl.Result{RequeueAfter: recheckDelay}, nil
	}
	return ctrl.Result{}, err
}

// Obstacle returns the state of what needs one of a volume's conditions, unless that is true.
func Obstacle(volume *v1alpha1.ECVolume, kind string) (_ State, blocked bool) {
	switch condition := meta.FindStatusCondition(volume.Status.Conditions, kind); {
	case meta.IsStatusConditionTrue(volume.Status.Conditions, kind):
		return State{}, false
	case condition == nil || volume.Status.VolumeID == "":
		return Pending("ECVolume %s is not formatted yet", volume.Name), true
	case condition.Reason == v1alpha1.ReasonCopying:
		return Pending("ECVolume %s: %s", volume.Name, condition.Message), true
	default:
		return Failed("ECVolume %s: %s", volume.Name, condition.Message), true
	}
}
