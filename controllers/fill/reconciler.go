// Package fill copies a source into each ECVolume that has one. Whether the copy is whole is for the shards to say,
// and package ecvolume asks them.
package fill

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	batchv1 "k8s.io/api/batch/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/controllers/state"
	"github.com/ecvolume/ecvolume/controllers/workload"
	"github.com/ecvolume/ecvolume/internal/kube/csi"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

// +kubebuilder:rbac:groups=ecvolume.io,resources=ecsnapshots,verbs=get;list;watch;create;delete

const (
	goal = "copy"
	// surveyPatience is how long the shards may take to confirm a Job's success, before it is run again.
	surveyPatience = time.Minute
)

type reconciler struct{ workload.Runner }

// Setup adds the controller to a manager. Its Jobs run the image.
func Setup(manager ctrl.Manager, image string) error {
	return ctrl.NewControllerManagedBy(manager).
		Named("fill").
		For(&v1alpha1.ECVolume{}).
		Owns(&batchv1.Job{}).
		Owns(&v1alpha1.ECSnapshot{}).
		Complete(&reconciler{workload.Runner{Client: manager.GetClient(), Live: manager.GetAPIReader(), Image: image, Component: names.CopyComponent}})
}

func (r *reconciler) Reconcile(ctx context.Context, request ctrl.Request) (ctrl.Result, error) {
	volume, err := state.Find[v1alpha1.ECVolume](ctx, r, request.Namespace, request.Name)
	if volume == nil || volume.Spec.Source == nil {
		return ctrl.Result{}, err
	}
	job, err := r.Look(ctx, volume)
	if err != nil {
		return ctrl.Result{}, err
	}
	if !csi.AwaitsCopy(volume) || volume.DeletionTimestamp != nil {
		return state.Result(false, errors.Join(r.Remove(ctx, job), r.dropOwnSnapshot(ctx, volume)))
	}
	now, err := r.copy(ctx, volume, job)
	if known := volume.Status.Copy; err == nil && known != nil && (known.Message != now.Message || known.Failing != now.IsFailed()) {
		after := volume.DeepCopy()
		after.Status.Copy.Message, after.Status.Copy.Failing = now.Message, now.IsFailed()
		err = r.Status().Patch(ctx, after, client.MergeFromWithOptions(volume, client.MergeFromWithOptimisticLock{}))
	}
	return state.Result(true, err)
}

func (r *reconciler) copy(ctx context.Context, volume *v1alpha1.ECVolume, job workload.Run) (state.State, error) {
	switch {
	case job.Busy():
		return job.State(), nil
	case job.Reached(goal) && time.Since(job.Time.Time) > surveyPatience:
		return state.Pending("The shards do not say that the copy is whole"), r.Remove(ctx, job)
	case job.Reached(goal):
		return state.Pending("The Job has ended"), nil
	}
	// Retained shards may be a whole copy already, so a source is looked at only once they have said that they are not.
	if now, blocked := state.Obstacle(volume, v1alpha1.ConditionReadable); blocked {
		return now, nil
	}
	if metav1.HasAnnotation(volume.ObjectMeta, v1alpha1.RecoverAnnotation) {
		return state.Pending("The volume is being recovered"), nil
	}
	task := workload.Task{Goal: goal, Volume: volume, Opens: true}
	// The volume takes up a raised capacity only when it is attached, and that waits for the copy.
	growTo := fmt.Sprint("--grow-to=", cmp.Or(volume.Status.Capacity, &volume.Spec.Capacity).Value())
	if backup := volume.Spec.Source.Backup; backup != nil {
		task.Store = string(backup.Store)
		task.Args = append([]string{"restore", growTo}, workload.BackupFlags(backup.Snapshot, backup.VolumeID, backup.ID)...)
		return r.Drive(ctx, job, task)
	}
	snapshot := state.SourceSnapshot(volume)
	if found, err := state.Find[v1alpha1.ECSnapshot](ctx, r, volume.Namespace, snapshot); err == nil && found == nil && volume.Spec.Source.Volume != "" {
		return r.takeOwnSnapshot(ctx, volume)
	}
	source, obstacle, err := state.SourceOf(ctx, r, volume.Namespace, snapshot)
	if source == nil {
		return obstacle, err
	}
	task.Source, task.Args = source, []string{"clone", growTo, "--snapshot=" + snapshot}
	return r.Drive(ctx, job, task)
}

func (r *reconciler) takeOwnSnapshot(ctx context.Context, volume *v1alpha1.ECVolume) (state.State, error) {
	snapshot := &v1alpha1.ECSnapshot{
		ObjectMeta: metav1.ObjectMeta{Namespace: volume.Namespace, Name: state.SourceSnapshot(volume)},
		Spec:       v1alpha1.ECSnapshotSpec{Volume: volume.Spec.Source.Volume},
	}
	err := controllerutil.SetControllerReference(volume, snapshot, r.Scheme(), controllerutil.WithBlockOwnerDeletion(false))
	if err == nil {
		err = r.Create(ctx, snapshot)
	}
	if apierrors.IsForbidden(err) {
		return state.Failed("A snapshot of the source is refused: %v", err), nil
	}
	return state.Pending("A snapshot of the source is being taken"), err
}

// dropOwnSnapshot deletes the source's snapshot if it was taken for this volume.
func (r *reconciler) dropOwnSnapshot(ctx context.Context, volume *v1alpha1.ECVolume) error {
	snapshot, err := state.Find[v1alpha1.ECSnapshot](ctx, r, volume.Namespace, state.SourceSnapshot(volume))
	if snapshot == nil || snapshot.DeletionTimestamp != nil || !metav1.IsControlledBy(snapshot, volume) {
		return err
	}
	return r.Delete(ctx, snapshot, client.Preconditions{UID: &snapshot.UID})
}
