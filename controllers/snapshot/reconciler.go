// Package snapshot takes and deletes ECSnapshots, and reverts volumes. Only a volume's writer can do that: its engine
// while it has one, and otherwise a Job. So the work is by volume.
package snapshot

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"

	batchv1 "k8s.io/api/batch/v1"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller"
	"sigs.k8s.io/controller-runtime/pkg/handler"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/controllers/state"
	"github.com/ecvolume/ecvolume/controllers/workload"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

// +kubebuilder:rbac:groups=ecvolume.io,resources=ecsnapshots,verbs=get;list;watch;patch
// +kubebuilder:rbac:groups=ecvolume.io,resources=ecsnapshots/status,verbs=patch
// +kubebuilder:rbac:groups=ecvolume.io,resources=ecbackups,verbs=list

const (
	// workers wait for engines, a few seconds at a time.
	workers     = 16
	volumeField = "snapshot.volume"
)

type reconciler struct {
	workload.Runner
	reporter state.Reporter
	// namespace is the operator's own.
	namespace string
}

// Setup adds the controller to a manager. Its Jobs run the image, and namespace is the operator's own.
func Setup(ctx context.Context, manager ctrl.Manager, namespace, image string) error {
	if err := state.IndexSnapshots(ctx, manager.GetFieldIndexer(), volumeField); err != nil {
		return err
	}
	return ctrl.NewControllerManagedBy(manager).
		Named("snapshot").
		WithOptions(controller.Options{MaxConcurrentReconciles: workers}).
		For(&v1alpha1.ECVolume{}).
		Owns(&batchv1.Job{}).
		Watches(&v1alpha1.ECSnapshot{}, handler.EnqueueRequestsFromMapFunc(state.VolumeOfSnapshot)).
		Complete(&reconciler{
			Runner:    workload.Runner{Client: manager.GetClient(), Live: manager.GetAPIReader(), Image: image, Component: names.SnapshotComponent},
			reporter:  state.Reporter{Client: manager.GetClient(), Events: manager.GetEventRecorder("ecvolume-snapshot")},
			namespace: namespace,
		})
}

func (r *reconciler) Reconcile(ctx context.Context, request ctrl.Request) (ctrl.Result, error) {
	volume, err := state.Find[v1alpha1.ECVolume](ctx, r, request.Namespace, request.Name)
	if err != nil {
		return ctrl.Result{}, err
	}
	var list v1alpha1.ECSnapshotList
	if err := r.List(ctx, &list, client.MatchingFields{volumeField: request.String()}); err != nil {
		return ctrl.Result{}, err
	}
	snapshots := list.Items
	slices.SortFunc(snapshots, func(a, b v1alpha1.ECSnapshot) int {
		return cmp.Or(a.CreationTimestamp.Compare(b.CreationTimestamp.Time), cmp.Compare(a.Name, b.Name))
	})
	w := &writer{reconciler: r, volume: volume}
	if volume != nil {
		if w.job, err = r.Look(ctx, volume); err != nil {
			return ctrl.Result{}, err
		}
	}
	// Deletions come first, since all else may be waiting for their space.
	var errs []error
	needs := sync.OnceValues(func() (needs, error) { return findNeeds(ctx, r.Live, request.Namespace) })
	allGo := !slices.ContainsFunc(snapshots, func(s v1alpha1.ECSnapshot) bool { return s.DeletionTimestamp == nil })
	for i := range snapshots {
		if snapshots[i].DeletionTimestamp != nil {
			errs = append(errs, deletion{subject{w, &snapshots[i]}, needs, allGo}.carryOut(ctx))
		}
	}
	for i := range snapshots {
		if snapshots[i].DeletionTimestamp == nil {
			errs = append(errs, subject{w, &snapshots[i]}.keep(ctx))
		}
	}
	// A snapshot that was asked for before a revert has what the revert drops.
	if err = errors.Join(errs...); err == nil && volume != nil {
		if err = w.revert(ctx); err == nil {
			err = w.finish(ctx)
		}
	}
	return state.Result(w.waits, err)
}
