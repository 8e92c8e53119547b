package ecvolume

import (
	"context"
	"errors"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/tools/events"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/controllers/ecvolume/decide"
	"github.com/ecvolume/ecvolume/controllers/workload"
)

type reconciler struct {
	Options
	client client.Client
	// live bypasses the cache.
	live            client.Reader
	events          events.EventRecorder
	secretChecks    *secretChecks
	surveyor        *surveyor
	engines         *engineWatcher
	repairs, scrubs *queue
	shares          shares
	karpenter       karpenter
}

// Reconcile needs no timers: the surveyor brings every volume back within seconds.
func (r *reconciler) Reconcile(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
	p := r.newPass(request.NamespacedName)
	err := p.run(ctx)
	if apierrors.IsConflict(err) {
		// The cache was behind, and the event that updates it brings the volume back.
		err = nil
	}
	return reconcile.Result{}, errors.Join(append(p.api.errs, err)...)
}

func (r *reconciler) newPass(key types.NamespacedName) *pass {
	subject := &subject{key: key, volume: &v1alpha1.ECVolume{}}
	shared := &scope{
		subject:  subject,
		api:      &requests{client: r.client, live: r.live},
		report:   &report{client: r.client, events: r.events, volume: subject.volume},
		observed: &decide.Volume{},
	}
	template := &template{subject: subject, Template: workload.Template{Volume: subject.volume, Image: r.Image}}
	return &pass{
		scope:       shared,
		operator:    r,
		template:    template,
		credentials: &credentials{scope: shared, namespace: r.Namespace, checks: r.secretChecks},
		disks:       &disks{scope: shared},
		pods:        &pods{scope: shared, template: template, karpenter: &r.karpenter},
		jobs:        &jobs{scope: shared, template: template, repairs: r.repairs, scrubs: r.scrubs, shortestScrubLeg: r.ShortestScrubLeg},
	}
}

// forget drops all that is kept in memory about a volume.
func (r *reconciler) forget(volume types.NamespacedName) {
	r.secretChecks.forget(volume)
	r.surveyor.forget(volume)
	r.engines.forget(volume)
	r.repairs.leave(volume)
	r.scrubs.leave(volume)
	r.shares.set(volume, nil)
	forgetMetrics(volume)
}
