// Package backup makes and deletes ECBackups, by Jobs in their namespace. Only those have the store's Secret, and reach its bucket.
package backup

import (
	"cmp"
	"context"
	"fmt"

	batchv1 "k8s.io/api/batch/v1"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/controllers/state"
	"github.com/ecvolume/ecvolume/controllers/workload"
	"github.com/ecvolume/ecvolume/internal/base/size"
	"github.com/ecvolume/ecvolume/internal/engine/backup"
	"github.com/ecvolume/ecvolume/internal/kube/csi"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

// +kubebuilder:rbac:groups=ecvolume.io,resources=ecbackups,verbs=get;list;watch;patch
// +kubebuilder:rbac:groups=ecvolume.io,resources=ecbackups/status,verbs=patch

const (
	finalizer            = "ecvolume.io/backup"
	makeGoal, deleteGoal = "back up", "delete"
)

type reconciler struct {
	workload.Runner
	reporter state.Reporter
	// limit is the most Jobs at once. There is one worker, so that none is missed in the count.
	limit int
}

// Setup adds the controller to a manager. Its Jobs run the image, and at most limit of them at once.
func Setup(manager ctrl.Manager, image string, limit int) error {
	return ctrl.NewControllerManagedBy(manager).
		Named("backup").
		For(&v1alpha1.ECBackup{}).
		Owns(&batchv1.Job{}).
		Complete(&reconciler{
			Runner:   workload.Runner{Client: manager.GetClient(), Live: manager.GetAPIReader(), Image: image, Component: names.BackupComponent},
			reporter: state.Reporter{Client: manager.GetClient(), Events: manager.GetEventRecorder("ecvolume-backup")},
			limit:    limit,
		})
}

func (r *reconciler) Reconcile(ctx context.Context, request ctrl.Request) (ctrl.Result, error) {
	before, err := state.Find[v1alpha1.ECBackup](ctx, r, request.Namespace, request.Name)
	if before == nil {
		return ctrl.Result{}, err
	}
	job, err := r.Look(ctx, before)
	if err == nil && before.DeletionTimestamp == nil {
		err = state.PatchFinalizer(ctx, r, before, controllerutil.AddFinalizer, finalizer)
	}
	if err != nil {
		return state.Result(true, err)
	}
	var now state.State
	after := before.DeepCopy()
	switch {
	case before.DeletionTimestamp != nil:
		if now, err = r.delete(ctx, before, job); err == nil && now.IsReady() {
			if err = r.Remove(ctx, job); err == nil {
				err = state.PatchFinalizer(ctx, r, before, controllerutil.RemoveFinalizer, finalizer)
			}
			return state.Result(false, err)
		}
	case before.Status.CompletionTime != nil:
		return state.Result(false, r.Remove(ctx, job))
	default:
		now, err = r.make(ctx, after, job)
	}
	if err == nil {
		err = r.reporter.Report(ctx, before, after, &after.Status.Conditions, now)
	}
	return state.Result(true, err)
}

func (r *reconciler) make(ctx context.Context, b *v1alpha1.ECBackup, job workload.Run) (state.State, error) {
	if result, ok := workload.Answer[backup.Result](&job, makeGoal); ok {
		return record(&b.Status, result, job), nil
	}
	if job.Busy() {
		return job.State(), nil
	}
	volume, obstacle, err := state.SourceOf(ctx, r, b.Namespace, b.Spec.Snapshot)
	if volume == nil {
		return obstacle, err
	}
	b.Status.Volume = volume.Name
	return r.drive(ctx, job, workload.Task{
		Goal: makeGoal, Volume: volume, Opens: true, Store: string(b.Spec.Store),
		Args: []string{"backup", "--snapshot=" + b.Spec.Snapshot, fmt.Sprint("--full=", b.Spec.Full), "--keep-earlier"},
	})
}

func record(status *v1alpha1.ECBackupStatus, result backup.Result, job workload.Run) state.State {
	status.CompletionTime, status.VolumeID, status.ID = &job.Time, string(result.Volume), result.ID.String()
	status.CapacityBytes, status.DataBytes, status.SentBytes = result.Capacity, result.DataBytes, result.SentBytes
	var warning string
	if result.LostObjects > 0 {
		warning = ". Objects of the backup before it are missing or damaged: run 'kubectl ecvolume backup verify'"
	}
	return state.Ready("Backed up %s of data by sending %s%s", size.Format(result.DataBytes), size.Format(result.SentBytes), warning)
}

// delete is ready once the object may go. Without its id an unfinished backup cannot be told from a namesake, and stays.
func (r *reconciler) delete(ctx context.Context, b *v1alpha1.ECBackup, job workload.Run) (state.State, error) {
	done := state.Ready("Done")
	if b.Spec.DeletionPolicy != v1alpha1.DeletionPolicyDelete || b.Status.ID == "" || job.Reached(deleteGoal) {
		return done, nil
	}
	if goes, err := state.NamespaceGoes(ctx, r.Live, b.Namespace); goes || err != nil {
		return done, err
	}
	if restoring, err := r.restoreOf(ctx, b); restoring != "" || err != nil {
		return state.Pending("It is deleted once ECVolume %s has been restored from it", restoring), err
	}
	// The volume only lends the pod its tolerations and the like.
	volume, err := state.Find[v1alpha1.ECVolume](ctx, r, b.Namespace, b.Status.Volume)
	if err != nil {
		return state.State{}, err
	}
	if volume == nil {
		volume = &v1alpha1.ECVolume{}
		volume.Namespace, volume.Name = b.Namespace, b.Status.Volume
	}
	now, err := r.drive(ctx, job, workload.Task{
		Goal: deleteGoal, Volume: volume, Store: string(b.Spec.Store),
		Args: append([]string{"backup", "delete", "--if-needed"}, workload.BackupFlags(b.Spec.Snapshot, b.Status.VolumeID, b.Status.ID)...),
	})
	now.Message += ". To give up the deletion and leave the bucket as it is, set deletionPolicy: Retain"
	return now, err
}

// restoreOf names a volume in the namespace that is being restored from a backup, or may be.
func (r *reconciler) restoreOf(ctx context.Context, b *v1alpha1.ECBackup) (first string, _ error) {
	var volumes v1alpha1.ECVolumeList
	err := r.List(ctx, &volumes, client.InNamespace(b.Namespace))
	for i := range volumes.Items {
		if v := &volumes.Items[i]; csi.AwaitsCopy(v) && v.DeletionTimestamp == nil && v.Spec.Source.Backup != nil && v.Spec.Source.Backup.Snapshot == b.Spec.Snapshot {
			first = min(cmp.Or(first, v.Name), v.Name) // the cache's order changes
		}
	}
	return first, err
}
