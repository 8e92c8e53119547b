package ecvolume

import (
	"context"
	"fmt"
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

// A pod's readiness gate also remembers two things across restarts of the operator.
const (
	// admittedReason says that the pod's disk has the admitted mark.
	admittedReason = "Admitted"
	// silentMessage dates the moment when a running pod on a working node stopped answering.
	silentMessage = "The shard does not answer."
)

func (p *pass) act(ctx context.Context, plan decide.Plan) {
	p.ensureBudget(ctx)
	if !p.setGates(ctx) {
		// The budget would count two shards as down.
		plan.Roll = nil
	}
	failures := len(p.errs)
	p.actOnDisks(ctx, plan)
	disksRefused := len(p.errs) > failures
	p.actOnPods(ctx, plan)
	if disksRefused {
		// Neither this volume's other repairs nor the queue may wait for a PVC that a quota refuses.
		p.observed.NoNewDisks = p.outcome.Failure
		plan = decide.Decide(&p.observed)
	}
	if p.observed.Surveyed {
		p.actOnJobs(ctx, plan)
	}
}

func (p *pass) actOnDisks(ctx context.Context, plan decide.Plan) {
	for _, disk := range plan.Admit {
		marked := p.patchClaim(ctx, disk.Name, func(claim *corev1.PersistentVolumeClaim) {
			metav1.SetMetaDataAnnotation(&claim.ObjectMeta, admittedAnnotation, "true")
		})
		if marked && p.justFormatted {
			p.justFormatted = false
			p.event(nil, corev1.EventTypeNormal, "Formatted", fmt.Sprintf("Formatted the shards as volume %s", p.id))
		}
	}
	for _, disk := range plan.NewDisks {
		// A pass that does not see this PVC yet arrives at the same name, so there is never a second replacement.
		if claim := p.newClaim(disk); p.create(ctx, claim) && disk.Reason != "" {
			replacements.Inc()
			p.event(claim, corev1.EventTypeWarning, "ReplacingShard", fmt.Sprintf("Replacing shard %d with %s: %s", disk.Index, claim.Name, disk.Reason))
		}
	}
	for _, removal := range plan.Remove {
		// The PVC goes first. After a crash in between, the pod is still here to be found; the other way round it would be made again.
		claim := named(p.claims.Items, removal.Disk.Name)
		if claim != nil && claim.DeletionTimestamp == nil && !p.remove(ctx, claim) {
			continue
		}
		if pod := p.podOf(removal.Disk.Name); pod != nil && !p.remove(ctx, pod) && (claim == nil || claim.DeletionTimestamp != nil) {
			continue
		}
		p.event(claim, corev1.EventTypeNormal, "ShardRemoved", fmt.Sprintf("Removed %s: %s", removal.Disk.Name, removal.Reason))
	}
	for _, disk := range plan.Grow {
		if p.patchClaim(ctx, disk.Name, func(claim *corev1.PersistentVolumeClaim) {
			claim.Spec.Resources.Requests = storageOf(p.observed.DiskBytes)
		}) {
			p.event(named(p.claims.Items, disk.Name), corev1.EventTypeNormal, "Resizing", "Asked PVC "+disk.Name+" to grow")
		}
	}
}

func (p *pass) actOnPods(ctx context.Context, plan decide.Plan) {
	for i := range p.pods.Items {
		pod := &p.pods.Items[i]
		if _, _, ok := p.shardOf(pod); ok && (!p.owns(pod) || p.spent(pod.Name)) {
			p.remove(ctx, pod)
		}
	}
	for _, disk := range plan.StopPods {
		p.stopPod(ctx, disk)
	}
	if disk := plan.Roll; disk != nil && p.stopPod(ctx, disk) {
		p.event(p.podOf(disk.Name), corev1.EventTypeNormal, "RestartingShard", fmt.Sprintf("Restarting shard %d with a new image or new options", disk.Index))
	}
	for _, disk := range plan.StartPods {
		p.create(ctx, p.shardPod(disk))
	}
}

// stopPod deletes a pod whose disk is to stay. If the PVC was deleted a moment ago, the pod is all that still holds
// the data, so the cache's word is not enough.
func (p *pass) stopPod(ctx context.Context, disk *decide.Disk) bool {
	pod := p.podOf(disk.Name)
	var claim corev1.PersistentVolumeClaim
	return p.did(p.live.Get(ctx, client.ObjectKeyFromObject(pod), &claim)) && claim.DeletionTimestamp == nil && p.remove(ctx, pod)
}

// setGates makes Ready, and with it the disruption budget, count only the shards that hold all their data.
func (p *pass) setGates(ctx context.Context) (allSet bool) {
	allSet = true
	for disk := range p.disks {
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
		if serving && disk.Pod.State == decide.PodRunning && disk.Health.State == shardset.Unreachable && disk.Node.DownSince.IsZero() {
			gate.Message = silentMessage
		}
		old := podCondition(before, names.CurrentGate)
		if (old.Status == corev1.ConditionTrue) == (gate.Status == corev1.ConditionTrue) && old.Reason == gate.Reason && old.Message == gate.Message {
			continue
		}
		after := before.DeepCopy()
		after.Status.Conditions = append(slices.DeleteFunc(after.Status.Conditions, func(c corev1.PodCondition) bool { return c.Type == gate.Type }), gate)
		allSet = p.did(p.client.Status().Patch(ctx, after, client.StrategicMergeFrom(before, client.MergeFromWithOptimisticLock{}))) && allSet
	}
	return allSet
}

func (p *pass) ensureBudget(ctx context.Context) {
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
		p.create(ctx, want)
	case !p.owns(have) || !equality.Semantic.DeepEqual(have.Spec, want.Spec):
		updated := have.DeepCopy()
		updated.OwnerReferences, updated.Spec = want.OwnerReferences, want.Spec
		p.did(p.client.Update(ctx, updated))
	}
}
