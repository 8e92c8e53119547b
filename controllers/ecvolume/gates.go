package ecvolume

import (
	"context"
	"slices"

	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/intstr"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/controllers/ecvolume/decide"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

// A pod's status remembers two things across restarts of the operator.
const (
	// admittedReason, on the readiness gate, says that the pod's disk has the admitted mark.
	admittedReason = "Admitted"
	// silentCondition is true from the moment when a running pod on a working node stopped answering.
	silentCondition corev1.PodConditionType = "ecvolume.io/silent"
)

// setGates makes Ready, and with it the disruption budget, count only the shards that hold all their data.
func (p *pods) setGates(ctx context.Context) (allSet bool) {
	allSet = true
	for disk := range p.observed.Disks {
		before := p.podOf(disk.Name)
		if before == nil || disk.Pod.State != decide.PodRunning && disk.Pod.State != decide.PodStarting {
			continue
		}
		serving := disk == p.observed.Shards[disk.Index].Serving()
		// Before the survey is in, a gate can be closed but not opened.
		if !p.observed.Surveyed && serving && disk.Pod.State == decide.PodRunning {
			continue
		}
		gate := corev1.PodCondition{Type: names.CurrentGate, Status: corev1.ConditionFalse, LastTransitionTime: metav1.Now()}
		if disk.Admitted {
			gate.Reason = admittedReason
		}
		if serving && disk.Ready() {
			gate.Status = corev1.ConditionTrue
		}
		silent := corev1.PodCondition{Type: silentCondition, Status: corev1.ConditionFalse, LastTransitionTime: gate.LastTransitionTime}
		if serving && disk.Pod.State == decide.PodRunning && disk.Health.State == shardset.Unreachable && disk.Node.DownSince.IsZero() {
			silent.Status = corev1.ConditionTrue
		}
		news := slices.DeleteFunc([]corev1.PodCondition{gate, silent}, func(condition corev1.PodCondition) bool {
			old := podCondition(before, condition.Type)
			return (old.Status == corev1.ConditionTrue) == (condition.Status == corev1.ConditionTrue) && old.Reason == condition.Reason
		})
		if len(news) == 0 {
			continue
		}
		after := before.DeepCopy()
		for _, condition := range news {
			after.Status.Conditions = append(slices.DeleteFunc(after.Status.Conditions, func(c corev1.PodCondition) bool { return c.Type == condition.Type }), condition)
		}
		allSet = p.api.did(p.api.client.Status().Patch(ctx, after, client.StrategicMergeFrom(before, client.MergeFromWithOptimisticLock{}))) && allSet
	}
	return allSet
}

func (p *pods) ensureBudget(ctx context.Context) {
	want := &policyv1.PodDisruptionBudget{
		ObjectMeta: p.meta(names.Budget(p.key.Name), names.ShardComponent),
		Spec: policyv1.PodDisruptionBudgetSpec{
			MinAvailable: new(intstr.FromInt32(int32(p.observed.W))),
			Selector:     &metav1.LabelSelector{MatchLabels: p.labels(names.ShardComponent)},
		},
	}
	if !p.observed.Formatted {
		// There is nothing to protect yet, and a volume that cannot start must not hold a drain.
		want.Spec.UnhealthyPodEvictionPolicy = new(policyv1.AlwaysAllow)
	}
	switch have := named(p.budgets.Items, want.Name); {
	case have == nil:
		p.api.create(ctx, want)
	case !p.owns(have) || !equality.Semantic.DeepEqual(have.Spec, want.Spec):
		updated := have.DeepCopy()
		updated.OwnerReferences, updated.Spec = want.OwnerReferences, want.Spec
		p.api.did(p.api.client.Update(ctx, updated))
	}
}
