// Package failover lets the pods on a node that has stopped answering run elsewhere. That is safe even if the node is only
// cut off, since the shards refuse an engine once a later one has opened the volume.
package failover

import (
	"context"
	"errors"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/client-go/tools/events"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller"
	"sigs.k8s.io/controller-runtime/pkg/predicate"
)

// +kubebuilder:rbac:groups="",resources=nodes;persistentvolumes;persistentvolumeclaims,verbs=get;list;watch
// +kubebuilder:rbac:groups="",resources=nodes/status,verbs=patch
// +kubebuilder:rbac:groups="",resources=pods,verbs=list;delete
// +kubebuilder:rbac:groups=ecvolume.io,resources=ecvolumes,verbs=get;list;watch
// +kubebuilder:rbac:groups=events.k8s.io,resources=events,verbs=create;patch

const (
	workers = 4
	// lookInterval paces the looks at a silent node's pods, which are not watched.
	lookInterval = 3 * time.Second
)

type reconciler struct {
	client.Client
	// live reads users' pods, which the cache does not hold.
	live   client.Reader
	events events.EventRecorder
}

// Setup adds the controller to a manager.
func Setup(manager ctrl.Manager) error {
	return ctrl.NewControllerManagedBy(manager).
		Named("failover").
		WithOptions(controller.Options{MaxConcurrentReconciles: workers}).
		For(&corev1.Node{}, builder.WithPredicates(predicate.NewPredicateFuncs(func(node client.Object) bool { return concerns(node.(*corev1.Node)) }))).
		Complete(&reconciler{manager.GetClient(), manager.GetAPIReader(), manager.GetEventRecorder("ecvolume-failover")})
}

func (r *reconciler) Reconcile(ctx context.Context, request ctrl.Request) (ctrl.Result, error) {
	node := &corev1.Node{}
	if err := r.Get(ctx, request.NamespacedName, node); err != nil || !concerns(node) {
		return ctrl.Result{}, client.IgnoreNotFound(err)
	}
	seen, err := r.observe(ctx, node)
	if err != nil {
		return ctrl.Result{}, err
	}
	if err := errors.Join(r.evict(ctx, seen), r.release(ctx, seen)); err != nil {
		ctrl.LoggerFrom(ctx).Error(err, "Cannot fail over")
	}
	// Backing off would cost the minute that failover has.
	return ctrl.Result{RequeueAfter: lookInterval}, nil
}

func (r *reconciler) evict(ctx context.Context, seen observed) (failure error) {
	pods := seen.evictions()
	if len(pods) == 0 {
		return nil
	}
	// The cache may be behind, as when it is this operator that was cut off.
	now := &corev1.Node{}
	if err := r.live.Get(ctx, client.ObjectKeyFromObject(seen.node), now); err != nil || !silentSince(now).Equal(silentSince(seen.node)) {
		return client.IgnoreNotFound(err)
	}
	for _, pod := range pods {
		err := r.Delete(ctx, pod.Pod, client.GracePeriodSeconds(0), client.Preconditions{UID: &pod.UID})
		if err == nil {
			r.events.Eventf(pod.Pod, nil, corev1.EventTypeWarning, "FailedOver", "Failover",
				"Node %s does not answer, so this pod is replaced by one elsewhere", seen.node.Name)
		}
		failure = errors.Join(failure, client.IgnoreNotFound(err))
	}
	return failure
}

// release says for the kubelet that volumes are unmounted. Kubernetes would wait six minutes for it to.
func (r *reconciler) release(ctx context.Context, seen observed) error {
	node := seen.node.DeepCopy()
	if node.Status.VolumesInUse = slices.DeleteFunc(node.Status.VolumesInUse, seen.unused); len(node.Status.VolumesInUse) == len(seen.node.Status.VolumesInUse) {
		return nil
	}
	err := r.Status().Patch(ctx, node, client.MergeFromWithOptions(seen.node, client.MergeFromWithOptimisticLock{}))
	if apierrors.IsConflict(err) {
		return nil
	}
	return client.IgnoreNotFound(err)
}
