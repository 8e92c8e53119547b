// Package schedule makes ECSnapshots and ECBackups as an ECSchedule says, and deletes the old ones.
package schedule

import (
	"cmp"
	"context"
	"errors"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/utils/clock"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/handler"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/controllers/state"
)

// +kubebuilder:rbac:groups=ecvolume.io,resources=ecschedules,verbs=get;list;watch
// +kubebuilder:rbac:groups=ecvolume.io,resources=ecschedules/status,verbs=patch
// +kubebuilder:rbac:groups=ecvolume.io,resources=ecsnapshots;ecbackups,verbs=get;list;watch;create;patch;delete

// recheckPeriod bounds how late a change to the PVCs shows in the status.
const recheckPeriod = 30 * time.Second

type reconciler struct {
	client.Client
	reporter state.Reporter
	clock    clock.PassiveClock
}

// Setup adds the controller to a manager.
func Setup(manager ctrl.Manager, clock clock.PassiveClock) error {
	byLabel := handler.EnqueueRequestsFromMapFunc(func(_ context.Context, made client.Object) []ctrl.Request {
		if name := made.GetLabels()[v1alpha1.ScheduleLabel]; name != "" {
			return []ctrl.Request{{NamespacedName: client.ObjectKey{Namespace: made.GetNamespace(), Name: name}}}
		}
		return nil
	})
	reporter := state.Reporter{Client: manager.GetClient(), Events: manager.GetEventRecorder("ecvolume-schedule")}
	return ctrl.NewControllerManagedBy(manager).
		Named("schedule").
		For(&v1alpha1.ECSchedule{}).
		Watches(&v1alpha1.ECSnapshot{}, byLabel).
		Watches(&v1alpha1.ECBackup{}, byLabel).
		Complete(&reconciler{manager.GetClient(), reporter, clock})
}

func (r *reconciler) Reconcile(ctx context.Context, request ctrl.Request) (ctrl.Result, error) {
	before, err := state.Find[v1alpha1.ECSchedule](ctx, r, request.Namespace, request.Name)
	if err != nil {
		return ctrl.Result{}, err
	}
	if before == nil || before.DeletionTimestamp != nil {
		forgetMetrics(request.NamespacedName)
		return ctrl.Result{}, nil
	}
	after := before.DeepCopy()
	now, err := r.run(ctx, after)
	if apierrors.IsForbidden(err) || apierrors.IsInvalid(err) { // a quota, say
		now, err = state.Failed("%v", err), nil
	}
	if err == nil {
		err = r.reporter.Report(ctx, before, after, &after.Status.Conditions, now)
	}
	if err != nil {
		return state.Result(true, err)
	}
	recordMetrics(after)
	again := recheckPeriod
	if next := after.Status.NextScheduleTime; next != nil {
		again = min(again, max(next.Sub(r.clock.Now()), time.Second))
	}
	return ctrl.Result{RequeueAfter: again}, nil
}

func (r *reconciler) run(ctx context.Context, schedule *v1alpha1.ECSchedule) (state.State, error) {
	spec, status, now := &schedule.Spec, &schedule.Status, r.clock.Now()
	status.NextScheduleTime = nil
	times, calendarErr := calendarOf(spec, now)
	selector, selectorErr := metav1.LabelSelectorAsSelector(&spec.Selector)
	if err := cmp.Or(calendarErr, selectorErr); err != nil {
		return state.Failed("The spec is wrong: %v", err), nil
	}
	all, foreign, err := observe(ctx, r, schedule, selector)
	if err != nil {
		return state.State{}, err
	}
	reportSuccesses(schedule, all)
	if spec.Suspend {
		return state.Pending("It is suspended"), nil
	}
	status.NextScheduleTime = new(metav1.NewTime(times.next(now)))
	lastRun := cmp.Or(status.LastScheduleTime, &schedule.CreationTimestamp).Time
	due := times.latest(lastRun, now)
	var errs []error
	for _, s := range all {
		if !due.IsZero() && s.wantsSnapshot() {
			snapshot := &v1alpha1.ECSnapshot{ObjectMeta: metaFor(schedule, s, due), Spec: v1alpha1.ECSnapshotSpec{Volume: s.volume}}
			errs = append(errs, client.IgnoreAlreadyExists(r.Create(ctx, snapshot)))
		}
		errs = append(errs, r.act(ctx, spec, s.decide(spec)))
	}
	if err := errors.Join(errs...); err != nil {
		return state.State{}, err
	}
	if !due.IsZero() {
		status.LastScheduleTime = new(metav1.NewTime(due))
		// Trouble stands until something has succeeded, so that each run does not silence the alert.
		if was := state.Of(status.Conditions); was.IsFailed() {
			return was, nil
		}
		return state.Pending("A run has begun"), nil
	}
	return overall(schedule, all, foreign, lastRun), nil
}

func (r *reconciler) act(ctx context.Context, spec *v1alpha1.ECScheduleSpec, p plan) error {
	var errs []error
	if snapshot := p.backUp; snapshot != nil {
		errs = append(errs, client.IgnoreAlreadyExists(r.Create(ctx, &v1alpha1.ECBackup{
			ObjectMeta: metaOfBackup(snapshot), Spec: v1alpha1.ECBackupSpec{Snapshot: snapshot.Name, Store: spec.Backup.Store},
		})))
	}
	for _, snapshot := range p.dropSnapshots {
		errs = append(errs, client.IgnoreNotFound(r.Delete(ctx, snapshot, client.Preconditions{ResourceVersion: &snapshot.ResourceVersion})))
	}
	for _, backup := range p.dropBackups {
		// Until now the policy was Retain, so that no sweep of the namespace's objects empties the bucket.
		patch := client.MergeFromWithOptions(backup.DeepCopy(), client.MergeFromWithOptimisticLock{})
		backup.Spec.DeletionPolicy = v1alpha1.DeletionPolicyDelete
		err := r.Patch(ctx, backup, patch)
		if err == nil {
			err = r.Delete(ctx, backup, client.Preconditions{UID: &backup.UID})
		}
		errs = append(errs, client.IgnoreNotFound(err))
	}
	return errors.Join(errs...)
}
