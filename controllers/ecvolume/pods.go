package ecvolume

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"slices"
	"strconv"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/controllers/ecvolume/decide"
	"github.com/ecvolume/ecvolume/controllers/workload"
	"github.com/ecvolume/ecvolume/internal/kube/names"
	"github.com/ecvolume/ecvolume/internal/kube/storage"
)

// pods looks after the shards' pods, and their disruption budget.
type pods struct {
	*scope
	template  *template
	karpenter *karpenter
}

// observe finds the pods that are no longer as they would be made now.
func (p *pods) observe() {
	template := p.template.shardHash()
	for disk := range p.observed.Disks {
		if pod := p.podOf(disk.Name); pod != nil {
			disk.Pod.Outdated = pod.Annotations[templateAnnotation] != template
			disk.Pod.Misplaced = disk.Pod.State == decide.PodUnschedulable &&
				pod.Annotations[placementAnnotation] != p.shardPod(disk).Annotations[placementAnnotation]
		}
	}
}

func (p *pods) act(ctx context.Context, plan decide.Plan) {
	for i := range p.pods.Items {
		pod := &p.pods.Items[i]
		if _, _, ok := p.shardOf(pod); ok && (!p.owns(pod) || p.spent(pod.Name)) {
			p.api.remove(ctx, pod)
		}
	}
	for _, disk := range plan.StopPods {
		p.stopPod(ctx, disk)
	}
	for _, disk := range plan.Abandon {
		p.abandon(ctx, disk)
	}
	if disk := plan.Roll; disk != nil && p.api.did(p.trySuccessor(ctx, disk)) && p.stopPod(ctx, disk) {
		p.report.event(p.podOf(disk.Name), corev1.EventTypeNormal, "RestartingShard", fmt.Sprintf("Restarting shard %d with a new image or new options", disk.Index))
	}
	p.start(ctx, plan.StartPods)
	p.holdNodes(ctx)
}

func (p *pods) start(ctx context.Context, disks []*decide.Disk) {
	if len(disks) == 0 {
		return
	}
	// Without the rules the pods are tried as they are, which most namespaces admit.
	rules, err := workload.ReadAllowance(ctx, p.api.live, p.key.Namespace)
	p.api.did(err)
	for _, disk := range disks {
		pod := p.shardPod(disk)
		p.template.Fit(&pod.Spec, rules, 0)
		p.api.create(ctx, pod)
	}
}

// trySuccessor returns why the API server would refuse a disk's next pod, so that a working one is not stopped for it.
func (p *pods) trySuccessor(ctx context.Context, disk *decide.Disk) error {
	rules, err := workload.ReadAllowance(ctx, p.api.live, p.key.Namespace)
	if err != nil {
		return err
	}
	next := p.shardPod(disk)
	p.template.Fit(&next.Spec, rules, 0)
	wanted := next.Spec.Containers[0]
	if err = p.api.client.Create(ctx, next, client.DryRunAll); workload.ExceedsQuota(err) {
		// The quota has counted the present pod too.
		var present corev1.Pod
		if err := p.api.live.Get(ctx, client.ObjectKeyFromObject(next), &present); err != nil {
			return err
		}
		if i := slices.IndexFunc(present.Spec.Containers, func(c corev1.Container) bool { return c.Name == wanted.Name }); i >= 0 &&
			rules.LetsSwap(present.Spec.Containers[i].Resources, wanted.Resources) {
			return nil
		}
	}
	if err = client.IgnoreAlreadyExists(err); err != nil {
		return fmt.Errorf("shard %d keeps its old pod, since a new one would be refused: %w", disk.Index, err)
	}
	return nil
}

// abandon deletes a pod without waiting for its kubelet, which is gone.
func (p *pods) abandon(ctx context.Context, disk *decide.Disk) {
	pod := p.podOf(disk.Name)
	if pod == nil || pod.DeletionGracePeriodSeconds != nil && *pod.DeletionGracePeriodSeconds == 0 || !p.claimStays(ctx, pod) {
		return
	}
	if p.api.did(p.api.client.Delete(ctx, pod, client.GracePeriodSeconds(0), client.Preconditions{UID: new(pod.UID)})) {
		p.report.event(pod, corev1.EventTypeWarning, "ReattachingShard",
			fmt.Sprintf("Node %s is lost, so the disk of shard %d is being attached to another", disk.Node.Name, disk.Index))
	}
}

// stopPod deletes a pod whose disk is to stay.
func (p *pods) stopPod(ctx context.Context, disk *decide.Disk) bool {
	pod := p.podOf(disk.Name)
	return p.claimStays(ctx, pod) && p.api.remove(ctx, pod)
}

// claimStays asks the API server. If the PVC was deleted a moment ago, the pod is all that still holds the data.
func (p *pods) claimStays(ctx context.Context, pod *corev1.Pod) bool {
	var claim corev1.PersistentVolumeClaim
	return p.api.did(p.api.live.Get(ctx, client.ObjectKeyFromObject(pod), &claim)) && claim.DeletionTimestamp == nil
}

func (p *pods) shardPod(disk *decide.Disk) *corev1.Pod {
	pod := &corev1.Pod{ObjectMeta: p.shardMeta(disk.Index, disk.Incarnation), Spec: p.template.shardTemplate()}
	pod.Spec.Volumes = append(pod.Spec.Volumes, corev1.Volume{Name: "data", VolumeSource: corev1.VolumeSource{
		PersistentVolumeClaim: &corev1.PersistentVolumeClaimVolumeSource{ClaimName: disk.Name},
	}})
	p.place(pod, disk)
	p.template.Decorate(&pod.ObjectMeta)
	p.template.markForAutoscalers(pod.Annotations, disk)
	pod.Annotations[templateAnnotation], pod.Annotations[placementAnnotation] = p.template.shardHash(), hash(&pod.Spec)
	return pod
}

func observePod(pod *corev1.Pod) decide.Pod {
	var observed decide.Pod
	switch ready := podCondition(pod, corev1.ContainersReady); {
	case pod.DeletionTimestamp != nil:
		observed.State, observed.WaitingSince = decide.PodTerminating, pod.DeletionTimestamp.Time
	case storage.Ended(pod):
		observed.State = decide.PodEnded
	case pod.Spec.NodeName == "" && podCondition(pod, corev1.PodScheduled).Reason == corev1.PodReasonUnschedulable:
		observed.State, observed.WaitingSince = decide.PodUnschedulable, pod.CreationTimestamp.Time
	case pod.Spec.NodeName == "":
		observed.State, observed.WaitingSince = decide.PodUnscheduled, pod.CreationTimestamp.Time
	case ready.Status == corev1.ConditionTrue:
		observed.State = decide.PodRunning
		if silent := podCondition(pod, silentCondition); silent.Status == corev1.ConditionTrue {
			observed.SilentSince = silent.LastTransitionTime.Time
		}
	default:
		observed.State, observed.SilentSince = decide.PodStarting, cmp.Or(ready.LastTransitionTime.Time, pod.CreationTimestamp.Time)
	}
	if pod.Status.PodIP != "" && !storage.Ended(pod) {
		observed.Address = net.JoinHostPort(pod.Status.PodIP, strconv.Itoa(names.ShardPort))
	}
	return observed
}

func podCondition(pod *corev1.Pod, kind corev1.PodConditionType) corev1.PodCondition {
	for _, condition := range pod.Status.Conditions {
		if condition.Type == kind {
			return condition
		}
	}
	return corev1.PodCondition{}
}
