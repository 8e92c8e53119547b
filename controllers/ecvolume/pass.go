package ecvolume

import (
	"context"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"

	"github.com/ecvolume/ecvolume/controllers/ecvolume/decide"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

// scope is what the parts of a pass share.
type scope struct {
	*subject
	api      *requests
	report   *report
	observed *decide.Volume
}

// pass is one reconciliation of one volume. It only puts the work of its parts in order.
type pass struct {
	*scope
	operator    *reconciler
	template    *template
	credentials *credentials
	disks       *disks
	pods        *pods
	jobs        *jobs
}

func (p *pass) run(ctx context.Context) error {
	if err := p.list(ctx, p.api.client, p.key); err != nil {
		return err
	}
	switch err := p.api.client.Get(ctx, p.key, p.volume); {
	case apierrors.IsNotFound(err):
		p.operator.forget(p.key)
		p.credentials.removeOrphanedSecrets(ctx)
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

	status := p.volume.Status.DeepCopy()
	p.report.status, status.ObservedGeneration = status, p.volume.Generation
	if obstacle := p.mismatch(); obstacle.Reason != "" {
		return p.refuse(ctx, obstacle)
	}
	keys, ok := p.credentials.ensure(ctx)
	if !ok {
		if p.api.failure.Reason == "" {
			return nil
		}
		return p.refuse(ctx, p.api.failure)
	}
	if err := p.observe(ctx); err != nil {
		return err
	}
	survey := p.operator.surveyor.ask(p.key, health{p.scope}.question(keys))
	health{p.scope}.hear(ctx, survey.answer.Load())
	p.operator.shares.set(p.key, sharesOf(&p.volume.Spec, &p.volume.Status))
	for disk := range p.observed.Disks {
		disk.OwedToOthers = p.operator.shares.owedToOthers(p.key, disk)
	}

	plan := decide.Decide(p.observed)
	p.act(ctx, plan)
	// A mark changes which disks count, so the report waits for the survey that follows it.
	if !p.observed.Surveyed || len(plan.Admit) > 0 && p.api.failure.Reason == "" {
		return nil
	}
	survey.settled.Store(p.observed.Settled() && !p.observed.AwaitsCopy)
	if p.observed.Formatted {
		status.VolumeID = p.id.String()
	}
	p.observed.Report(plan, decide.Outcome{Failure: p.api.failure, CannotGrow: p.disks.cannotGrow, Queued: p.jobs.queued}, status)
	if err := p.reportEngine(ctx); err != nil {
		return err
	}
	return p.report.write(ctx)
}

// observe fills p.observed with all that the API server knows.
func (p *pass) observe(ctx context.Context) error {
	*p.observed = declared(p.volume, time.Now())
	if err := p.disks.observe(ctx); err != nil {
		return err
	}
	if err := p.template.Observe(ctx, p.api.client); err != nil {
		return err
	}
	p.pods.observe()
	return p.jobs.observe(ctx)
}

func (p *pass) act(ctx context.Context, plan decide.Plan) {
	p.pods.ensureBudget(ctx)
	if !p.pods.setGates(ctx) {
		// The budget would count two shards as down.
		plan.Roll = nil
	}
	failures := len(p.api.errs)
	p.disks.act(ctx, plan)
	disksRefused := len(p.api.errs) > failures
	p.pods.act(ctx, plan)
	if disksRefused {
		// Neither this volume's other repairs nor the queue may wait for a PVC that a quota refuses.
		p.observed.NoNewDisks = p.api.failure
		plan = decide.Decide(p.observed)
	}
	if p.observed.Surveyed {
		p.jobs.act(ctx, plan)
	}
}

func (p *pass) refuse(ctx context.Context, obstacle decide.Obstacle) error {
	p.operator.forget(p.key)
	return p.report.refuse(ctx, obstacle)
}

// patchFinalizers patches rather than updates, which would rewrite the spec's quantities and durations.
func (p *pass) patchFinalizers(ctx context.Context, change func(client.Object, string) bool) error {
	before := p.volume.DeepCopy()
	if !change(p.volume, names.ShardsFinalizer) {
		return nil
	}
	return p.api.client.Patch(ctx, p.volume, client.MergeFromWithOptions(before, client.MergeFromWithOptimisticLock{}))
}
