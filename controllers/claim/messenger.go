package claim

import (
	"context"
	"slices"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/controllers/waits"
	"github.com/ecvolume/ecvolume/internal/kube/csi"
	"github.com/ecvolume/ecvolume/internal/kube/storage"
)

// messenger brings an ECVolume's waits to its PVC. It is a controller of its own so that the reconciler's failures,
// and their back-off, do not hold up the news of them.
type messenger struct {
	observer
	// live reads users' pods, which the cache does not hold.
	live      client.Reader
	announcer *waits.Announcer
}

func (m *messenger) Reconcile(ctx context.Context, request ctrl.Request) (ctrl.Result, error) {
	volume := &v1alpha1.ECVolume{}
	if err := m.cache.Get(ctx, request.NamespacedName, volume); err != nil {
		if apierrors.IsNotFound(err) {
			m.announcer.Forget(request.NamespacedName)
		}
		return ctrl.Result{}, client.IgnoreNotFound(err)
	}
	seen, err := m.observe(ctx, volume)
	if err != nil {
		return ctrl.Result{}, err
	}
	own := waitsOf(volume)
	if len(own) == 0 && len(seen.ownership.Copies) == 0 {
		m.announcer.Forget(request.NamespacedName)
		return ctrl.Result{}, nil
	}
	again, err := m.announcer.Announce(request.NamespacedName, volume, func() ([]waits.Notice, error) { return m.notices(ctx, seen, own) })
	return ctrl.Result{RequeueAfter: again}, err
}

func waitsOf(volume *v1alpha1.ECVolume) []waits.Wait {
	conditions := []string{
		v1alpha1.ConditionProvisioned, v1alpha1.ConditionReady, v1alpha1.ConditionResized, v1alpha1.ConditionSpacious, v1alpha1.ConditionResponsive,
	}
	if bound := meta.FindStatusCondition(volume.Status.Conditions, conditionBound); bound != nil && bound.Reason != reasonPending {
		conditions = append(conditions, conditionBound)
	}
	return waits.Of(volume, conditions...)
}

func (m *messenger) notices(ctx context.Context, seen observed, own []waits.Wait) (notices []waits.Notice, _ error) {
	for _, pv := range seen.ownership.Copies {
		claim, err := m.claimOf(ctx, pv)
		if err != nil {
			return nil, err
		}
		if claim == nil || claim.Spec.VolumeName != pv.Name {
			continue
		}
		notices = append(notices, waits.Notice{To: claim, Waits: []waits.Wait{{Reason: "CopyRefused", Message: seen.ownership.Refusal()}}})
		// The announcer tells a reason once, so with several copies this names the oldest.
		if len(notices) == 1 {
			own = append(slices.Clip(own), waits.Wait{Reason: "VolumeCopied", Message: "PV " + pv.Name + " is a copy of this PVC's, and is refused. " +
				"Kubernetes takes the two for one volume, so a pod that waits for the copy can hold up this PVC's pods: delete that pod and its PVC"})
		}
	}
	switch {
	case seen.claim != nil:
		return append(notices, waits.Notice{To: seen.claim, Waits: own}), nil
	case len(own) == 0 || csi.IsProvisioned(seen.volume) || seen.nameTaken:
		return notices, nil
	}
	// A declared volume has no PVC until its shards have their disks, and the scheduler tells its pods only that there is none.
	var pods corev1.PodList
	if err := m.live.List(ctx, &pods, client.InNamespace(seen.volume.Namespace), client.MatchingFields{"spec.nodeName": ""}); err != nil {
		return nil, err
	}
	for i := range pods.Items {
		if pod := &pods.Items[i]; storage.Uses(pod, seen.volume.Name) {
			notices = append(notices, waits.Notice{To: pod, Waits: own})
		}
	}
	return notices, nil
}
