package ecvolume

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"time"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	storagev1 "k8s.io/api/storage/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/util/workqueue"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller"
	"sigs.k8s.io/controller-runtime/pkg/event"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/predicate"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/controllers/state"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

const (
	workers = 8
	// volumeField indexes objects by the namespace and name of their ECVolume.
	volumeField = "ecvolume"
)

// Options are the operator's settings.
type Options struct {
	// Namespace is the operator's own. It holds each volume's CA.
	Namespace string
	// Image is run by the shard, repair and scrub pods.
	Image string
	// MaxRepairs and MaxScrubs limit the Jobs that run at once, over all volumes.
	MaxRepairs, MaxScrubs int
	// ShortestScrubLeg is how long a scrub's first Job runs. Zero is decide.ShortestScrubLeg.
	ShortestScrubLeg time.Duration
	// SecretCheckInterval is how often the Secrets in a healthy volume's namespace are checked. Zero is five minutes.
	SecretCheckInterval time.Duration
}

// Setup adds the ECVolume controller to a manager.
func Setup(ctx context.Context, mgr ctrl.Manager, options Options) error {
	r := &reconciler{
		Options:  options,
		client:   mgr.GetClient(),
		live:     mgr.GetAPIReader(),
		events:   mgr.GetEventRecorder("ecvolume-operator"),
		surveyor: newSurveyor(),
		engines:  newEngineWatcher(),
		repairs:  newQueue(options.MaxRepairs),
		scrubs:   newQueue(options.MaxScrubs),

		secretChecks: newSecretChecks(cmp.Or(options.SecretCheckInterval, defaultSecretCheckInterval)),
	}
	controls := ctrl.NewControllerManagedBy(mgr).For(&v1alpha1.ECVolume{}).WithOptions(controller.Options{
		MaxConcurrentReconciles: workers,
		RateLimiter:             workqueue.NewTypedItemExponentialFailureRateLimiter[reconcile.Request](50*time.Millisecond, time.Minute),
	})
	for _, kind := range []client.Object{
		&corev1.Pod{}, &corev1.PersistentVolumeClaim{}, &corev1.Secret{}, &batchv1.Job{}, &policyv1.PodDisruptionBudget{},
	} {
		err := mgr.GetFieldIndexer().IndexField(ctx, kind, volumeField, func(object client.Object) []string {
			if key, ok := volumeOf(object); ok {
				return []string{key.String()}
			}
			return nil
		})
		if err != nil {
			return fmt.Errorf("indexing %T: %w", kind, err)
		}
		controls = controls.Watches(kind, handler.EnqueueRequestsFromMapFunc(requestVolumeOf))
	}
	for _, kind := range []client.Object{&storagev1.VolumeAttachment{}, &corev1.Pod{}} {
		if err := mgr.GetFieldIndexer().IndexField(ctx, kind, engineField, r.indexEngine); err != nil {
			return fmt.Errorf("indexing engines: %w", err)
		}
		controls = controls.Watches(kind, handler.EnqueueRequestsFromMapFunc(r.requestVolumeOfEngine))
	}
	if err := state.IndexSnapshots(ctx, mgr.GetFieldIndexer(), volumeField); err != nil {
		return fmt.Errorf("indexing ECSnapshots: %w", err)
	}
	return controls.
		Watches(&v1alpha1.ECSnapshot{}, handler.EnqueueRequestsFromMapFunc(state.VolumeOfSnapshot)).
		Watches(&batchv1.Job{}, handler.EnqueueRequestsFromMapFunc(r.requestNextInLine)).
		Watches(&corev1.PersistentVolume{}, handler.EnqueueRequestsFromMapFunc(r.requestVolumeOfPV)).
		Watches(&corev1.Node{}, handler.EnqueueRequestsFromMapFunc(r.requestVolumesOnNode), builder.WithPredicates(predicate.Funcs{UpdateFunc: nodeChanged})).
		Watches(&storagev1.StorageClass{}, handler.EnqueueRequestsFromMapFunc(func(ctx context.Context, _ client.Object) []reconcile.Request {
			return r.requestVolumes(ctx, func(*v1alpha1.ECVolume) bool { return true })
		})).
		WatchesRawSource(r.surveyor).
		WatchesRawSource(r.engines).
		Complete(r)
}

// volumeOf goes by labels, since PVCs and the Secrets in the operator's namespace can have no owner.
func volumeOf(object client.Object) (types.NamespacedName, bool) {
	set := object.GetLabels()
	key := types.NamespacedName{Namespace: object.GetNamespace(), Name: set[names.VolumeLabel]}
	switch set[names.ComponentLabel] {
	case names.CredentialsComponent:
		if namespace := set[names.NamespaceLabel]; namespace != "" && isSecret(object) {
			key.Namespace = namespace
		}
	case names.ShardComponent, names.RepairComponent, names.ScrubComponent, names.SnapshotComponent, names.CopyComponent:
	default:
		return key, false
	}
	return key, key.Name != "" && set[names.ManagedByLabel] == names.ManagedBy
}

func isSecret(object client.Object) bool {
	_, ok := object.(*corev1.Secret)
	return ok
}

func requestVolumeOf(_ context.Context, object client.Object) []reconcile.Request {
	if key, ok := volumeOf(object); ok {
		return []reconcile.Request{{NamespacedName: key}}
	}
	return nil
}

// requestNextInLine hands on the turn of a Job that may have ended.
func (r *reconciler) requestNextInLine(context.Context, client.Object) (requests []reconcile.Request) {
	for _, volume := range append(r.repairs.next(), r.scrubs.next()...) {
		requests = append(requests, reconcile.Request{NamespacedName: volume})
	}
	return requests
}

func (r *reconciler) requestVolumeOfPV(ctx context.Context, object client.Object) []reconcile.Request {
	pv, ok := object.(*corev1.PersistentVolume)
	if !ok || pv.Spec.ClaimRef == nil {
		return nil
	}
	var claim corev1.PersistentVolumeClaim
	if r.client.Get(ctx, types.NamespacedName{Namespace: pv.Spec.ClaimRef.Namespace, Name: pv.Spec.ClaimRef.Name}, &claim) != nil {
		return nil
	}
	return requestVolumeOf(ctx, &claim)
}

// requestVolumesOnNode is only a short cut: every volume is also looked at after each of its surveys.
func (r *reconciler) requestVolumesOnNode(ctx context.Context, node client.Object) []reconcile.Request {
	return r.requestVolumes(ctx, func(volume *v1alpha1.ECVolume) bool {
		for _, shard := range volume.Status.Shards {
			if shard.Node == node.GetName() {
				return true
			}
		}
		return false
	})
}

func (r *reconciler) requestVolumes(ctx context.Context, wanted func(*v1alpha1.ECVolume) bool) []reconcile.Request {
	var volumes v1alpha1.ECVolumeList
	if err := r.client.List(ctx, &volumes, client.UnsafeDisableDeepCopy); err != nil {
		ctrl.LoggerFrom(ctx).Error(err, "Cannot list ECVolumes")
	}
	var requests []reconcile.Request
	for i := range volumes.Items {
		if volume := &volumes.Items[i]; wanted(volume) {
			requests = append(requests, reconcile.Request{NamespacedName: client.ObjectKeyFromObject(volume)})
		}
	}
	return requests
}

func nodeChanged(update event.UpdateEvent) bool {
	before, wasNode := update.ObjectOld.(*corev1.Node)
	after, isNode := update.ObjectNew.(*corev1.Node)
	return wasNode && isNode && (!downSince(before).Equal(downSince(after)) ||
		before.Spec.Unschedulable != after.Spec.Unschedulable || !maps.Equal(before.Labels, after.Labels))
}
