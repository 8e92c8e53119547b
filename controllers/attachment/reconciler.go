// Package attachment reconciles this driver's VolumeAttachments. For each, the keeper on its node runs
// the volume's engine, with a generation above all before it, so the shards shut out every earlier one.
package attachment

import (
	"cmp"
	"context"
	"errors"
	"time"

	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/client-go/tools/events"
	"k8s.io/utils/clock"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/log"
	"sigs.k8s.io/controller-runtime/pkg/predicate"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/controllers/waits"
	"github.com/ecvolume/ecvolume/internal/kube/csi"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

const (
	finalizer   = "ecvolume.io/attachment"
	nodeIndex   = "spec.nodeName"
	volumeIndex = "attachment.volume"
	workers     = 4
)

// Options are the operator's settings.
type Options struct {
	// Namespace is the operator's own, where the keepers' pods and the volumes' keys are.
	Namespace string
}

type reconciler struct {
	client.Client
	Options
	// live reads users' pods, which the cache does not hold.
	live      client.Reader
	pvs       csi.PVFinder
	events    events.EventRecorder
	announcer *waits.Announcer
}

// Setup adds the controller to a manager.
func Setup(ctx context.Context, manager ctrl.Manager, options Options) error {
	r := &reconciler{
		Client: manager.GetClient(), Options: options,
		live: manager.GetAPIReader(), events: manager.GetEventRecorder("ecvolume-attachment"),
	}
	indexer := manager.GetFieldIndexer()
	err := errors.Join(
		indexer.IndexField(ctx, &storagev1.VolumeAttachment{}, nodeIndex, nodeOf),
		indexer.IndexField(ctx, &storagev1.VolumeAttachment{}, volumeIndex, indexByVolume),
		indexer.IndexField(ctx, &corev1.Pod{}, nodeIndex, func(pod client.Object) []string { return []string{pod.(*corev1.Pod).Spec.NodeName} }),
		(&dispatcher{r.Client, options}).setup(manager),
	)
	if err != nil {
		return err
	}
	if r.pvs, err = csi.CachedPVs(ctx, indexer, r, "attachment.volumeHandle"); err != nil {
		return err
	}
	r.announcer = waits.NewAnnouncer(r.events, clock.RealClock{})
	return ctrl.NewControllerManagedBy(manager).
		Named("attachment").
		WithOptions(controller.Options{MaxConcurrentReconciles: workers}).
		For(&storagev1.VolumeAttachment{}).
		Owns(&corev1.Pod{}).
		Watches(&corev1.Pod{}, r.enqueue(func(pod client.Object) client.ListOption {
			return client.MatchingFields{nodeIndex: r.nodeOfKeeper(pod)}
		})).
		Watches(&v1alpha1.ECVolume{}, r.enqueue(func(volume client.Object) client.ListOption {
			return client.MatchingLabels(volumeLabels(client.ObjectKeyFromObject(volume)))
		})).
		Watches(&corev1.PersistentVolume{}, r.enqueue(func(pv client.Object) client.ListOption {
			volume, _ := csi.VolumeOf(pv.(*corev1.PersistentVolume))
			return client.MatchingLabels(volumeLabels(volume))
		}), builder.WithPredicates(predicate.NewPredicateFuncs(func(pv client.Object) bool {
			_, ours := csi.VolumeOf(pv.(*corev1.PersistentVolume))
			return ours
		}))).
		Watches(&corev1.Namespace{}, r.enqueue(func(namespace client.Object) client.ListOption {
			return client.MatchingLabels{names.NamespaceLabel: namespace.GetName()}
		})).
		Watches(&corev1.Node{}, r.enqueue(func(node client.Object) client.ListOption {
			return client.MatchingFields{nodeIndex: node.GetName()}
		})).
		Complete(r)
}

func (r *reconciler) enqueue(affected func(client.Object) client.ListOption) handler.EventHandler {
	return handler.EnqueueRequestsFromMapFunc(func(ctx context.Context, object client.Object) (requests []ctrl.Request) {
		var list storagev1.VolumeAttachmentList
		if err := r.List(ctx, &list, affected(object)); err != nil {
			log.FromContext(ctx).Error(err, "Cannot list VolumeAttachments")
		}
		for i := range list.Items {
			requests = append(requests, ctrl.Request{NamespacedName: client.ObjectKeyFromObject(&list.Items[i])})
		}
		return requests
	})
}

func (r *reconciler) Reconcile(ctx context.Context, request ctrl.Request) (ctrl.Result, error) {
	attachment := &storagev1.VolumeAttachment{}
	if err := r.Get(ctx, request.NamespacedName, attachment); err != nil || attachment.Spec.Attacher != names.Driver {
		r.announcer.Forget(request.NamespacedName)
		return ctrl.Result{}, client.IgnoreNotFound(err)
	}
	seen, err := r.observe(ctx, attachment)
	if err != nil {
		return ctrl.Result{}, err
	}
	next := decide(seen)
	result, err := r.act(ctx, next, seen)
	if err == nil {
		var again time.Duration
		again, err = r.explain(ctx, next, seen)
		result.RequeueAfter = cmp.Or(result.RequeueAfter, again)
	}
	if apierrors.IsConflict(err) || apierrors.IsAlreadyExists(err) {
		return ctrl.Result{RequeueAfter: staleCacheDelay}, nil
	}
	return result, err
}

func nodeOf(attachment client.Object) []string {
	return []string{attachment.(*storagev1.VolumeAttachment).Spec.NodeName}
}

func indexByVolume(attachment client.Object) []string {
	if volume, ok := VolumeOf(attachment); ok {
		return []string{volume.String()}
	}
	return nil
}

func listIndexed(ctx context.Context, cache client.Reader, volume client.ObjectKey) ([]storagev1.VolumeAttachment, error) {
	var list storagev1.VolumeAttachmentList
	err := cache.List(ctx, &list, client.MatchingFields{volumeIndex: volume.String()})
	return list.Items, err
}

// volumeLabels tie a VolumeAttachment to its ECVolume even after the PV between them has gone.
func volumeLabels(volume client.ObjectKey) map[string]string {
	return map[string]string{names.NamespaceLabel: volume.Namespace, names.VolumeLabel: volume.Name}
}

// VolumeOf names the ECVolume of a VolumeAttachment that this controller has taken on, or of its pod or keys.
func VolumeOf(attachment client.Object) (volume client.ObjectKey, ok bool) {
	labels := attachment.GetLabels()
	volume = client.ObjectKey{Namespace: labels[names.NamespaceLabel], Name: labels[names.VolumeLabel]}
	return volume, volume.Namespace != "" && volume.Name != ""
}

// List returns the VolumeAttachments for which an engine of the volume may be running.
func List(ctx context.Context, reader client.Reader, volume client.ObjectKey) ([]storagev1.VolumeAttachment, error) {
	var list storagev1.VolumeAttachmentList
	err := reader.List(ctx, &list, client.MatchingLabels(volumeLabels(volume)))
	return list.Items, err
}
