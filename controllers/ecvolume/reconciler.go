package ecvolume

import (
	"context"
	"errors"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/tools/events"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/controllers/ecvolume/decide"
	"github.com/ecvolume/ecvolume/internal/kube/names"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

type reconciler struct {
	Options
	client client.Client
	// live bypasses the cache.
	live            client.Reader
	events          events.EventRecorder
	surveyor        *surveyor
	engines         *engineWatcher
	repairs, scrubs *queue
}

// pass is one reconciliation of one volume.
type pass struct {
	*reconciler
	key    types.NamespacedName
	volume *v1alpha1.ECVolume
	objects

	id       shardserver.VolumeID
	observed decide.Volume
	// storageClass is that of new PVCs.
	storageClass *string
	sparePercent int
	// justFormatted is true if the format has finished and no PVC has the mark yet.
	justFormatted bool

	// status is the one being written. announcements are Events that wait for it, so that each is sent once.
	status        *v1alpha1.ECVolumeStatus
	announcements []func()
	outcome       decide.Outcome
	errs          []error
}

// Reconcile needs no timers: the surveyor brings every volume back within seconds.
func (r *reconciler) Reconcile(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
	p := &pass{reconciler: r, key: request.NamespacedName, volume: &v1alpha1.ECVolume{}}
	err := p.run(ctx)
	if apierrors.IsConflict(err) {
		// The cache was behind, and the event that updates it brings the volume back.
		err = nil
	}
	return reconcile.Result{}, errors.Join(append(p.errs, err)...)
}

func (p *pass) run(ctx context.Context) error {
	if err := p.list(ctx, p.client, p.key); err != nil {
		return err
	}
	switch err := p.client.Get(ctx, p.key, p.volume); {
	case apierrors.IsNotFound(err):
		p.forget()
		p.removeOrphanedSecrets(ctx)
		return nil
	case err != nil:
		return err
	case p.volume.DeletionTimestamp == nil:
		if err := p.patchFinalizers(ctx, controllerutil.AddFinalizer); err != nil {
			return err
		}
	case !controllerutil.ContainsFinalizer(p.volume, names.InUseFinalizer):
		return p.tearDown(ctx)
	}

	p.status = p.volume.Status.DeepCopy()
	p.status.ObservedGeneration = p.volume.Generation
	if obstacle := p.codeMismatch(); obstacle.Reason != "" {
		return p.refuse(ctx, obstacle)
	}
	keys, ok := p.ensureCredentials(ctx)
	if !ok {
		if p.outcome.Failure.Reason == "" {
			return nil
		}
		return p.refuse(ctx, p.outcome.Failure)
	}
	if err := p.observe(ctx); err != nil {
		return err
	}
	survey := p.surveyor.ask(p.key, p.question(keys))
	p.hear(ctx, survey.answer.Load())

	plan := decide.Decide(&p.observed)
	p.act(ctx, plan)
	// A mark changes which disks count, so the report waits for the survey that follows it.
	if !p.observed.Surveyed || len(plan.Admit) > 0 && p.outcome.Failure.Reason == "" {
		return nil
	}
	survey.settled.Store(p.observed.Settled())
	if p.observed.Formatted {
		p.status.VolumeID = p.id.String()
	}
	p.observed.Report(plan, p.outcome, p.status)
	if err := p.reportEngine(ctx); err != nil {
		return err
	}
	return p.writeStatus(ctx)
}

func (p *pass) forget() {
	p.surveyor.forget(p.key)
	p.engines.forget(p.key)
	p.repairs.leave(p.key)
	p.scrubs.leave(p.key)
	forgetMetrics(p.key)
}

// patchFinalizers patches rather than updates, which would rewrite the spec's quantities and durations.
func (p *pass) patchFinalizers(ctx context.Context, change func(client.Object, string) bool) error {
	before := p.volume.DeepCopy()
	if !change(p.volume, names.ShardsFinalizer) {
		return nil
	}
	return p.client.Patch(ctx, p.volume, client.MergeFromWithOptions(before, client.MergeFromWithOptimisticLock{}))
}

// did reports whether a step succeeded. A failure does not stop the pass: one shard's trouble must not hold up another's healing.
func (p *pass) did(err error) bool {
	switch {
	case err == nil:
		return true
	case apierrors.IsConflict(err), apierrors.IsAlreadyExists(err), apierrors.IsNotFound(err), apierrors.HasStatusCause(err, corev1.NamespaceTerminatingCause):
		return false
	}
	p.errs = append(p.errs, err)
	if p.outcome.Failure.Reason == "" {
		p.outcome.Failure = decide.Obstacle{Reason: "RequestFailed", Message: clip(err.Error())}
	}
	return false
}

// create makes an object that the cache does not show. If the name is taken by one that it never will show, that is a failure.
func (p *pass) create(ctx context.Context, object client.Object) bool {
	err := p.client.Create(ctx, object)
	if apierrors.IsAlreadyExists(err) && p.takenByStranger(ctx, object) {
		err = errors.New(err.Error() + " and does not belong to this ECVolume; delete it or choose another name")
	}
	return p.did(err)
}

func (p *pass) takenByStranger(ctx context.Context, object client.Object) bool {
	kind, err := p.client.GroupVersionKindFor(object)
	if err != nil {
		return false
	}
	var holder metav1.PartialObjectMetadata
	holder.SetGroupVersionKind(kind)
	if p.live.Get(ctx, client.ObjectKeyFromObject(object), &holder) != nil {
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
func (p *pass) remove(ctx context.Context, object client.Object) bool {
	if object.GetDeletionTimestamp() != nil {
		return false
	}
	return p.did(p.client.Delete(ctx, object, client.Preconditions{UID: new(object.GetUID())}, client.PropagationPolicy(metav1.DeletePropagationBackground)))
}

// meta is the metadata of an object in the volume's namespace that goes when the ECVolume does.
func (p *pass) meta(name, component string) metav1.ObjectMeta {
	return metav1.ObjectMeta{
		Namespace: p.key.Namespace,
		Name:      name,
		Labels:    p.labels(component),
		OwnerReferences: []metav1.OwnerReference{{
			APIVersion: v1alpha1.GroupVersion.String(), Kind: "ECVolume", Name: p.key.Name, UID: p.volume.UID, Controller: new(true),
		}},
	}
}

func (p *pass) labels(component string) map[string]string {
	return map[string]string{names.ManagedByLabel: names.ManagedBy, names.ComponentLabel: component, names.VolumeLabel: p.key.Name}
}

func (p *pass) owns(object metav1.Object) bool { return metav1.IsControlledBy(object, p.volume) }
