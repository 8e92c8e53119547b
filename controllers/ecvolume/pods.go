package ecvolume

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"strconv"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/controllers/ecvolume/decide"
	"github.com/ecvolume/ecvolume/internal/kube/names"
	"github.com/ecvolume/ecvolume/internal/kube/storage"
)

// pods looks after the shards' pods, and their disruption budget.
type pods struct {
	*scope
	template *template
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
	if disk := plan.Roll; disk != nil && p.stopPod(ctx, disk) {
		p.report.event(p.podOf(disk.Name), corev1.EventTypeNormal, "RestartingShard", fmt.Sprintf("Restarting shard %d with a new image or new options", disk.Index))
	}
	for _, disk := range plan.StartPods {
		p.api.create(ctx, p.shardPod(disk))
	}
}

// stopPod deletes a pod whose disk is to stay. If the PVC was deleted a moment ago, the pod is all that still holds
// the data, so the cache's word is not enough.
func (p *pods) stopPod(ctx context.Context, disk *decide.Disk) bool {
	pod := p.podOf(disk.Name)
	var claim corev1.PersistentVolumeClaim
	return p.api.did(p.api.live.Get(ctx, client.ObjectKeyFromObject(pod), &claim)) && claim.DeletionTimestamp == nil && p.api.remove(ctx, pod)
}

func (p *pods) shardPod(disk *decide.Disk) *corev1.Pod {
	pod := &corev1.Pod{ObjectMeta: p.shardMeta(disk.Index, disk.Incarnation), Spec: p.template.shardTemplate()}
	pod.Spec.Volumes = append(pod.Spec.Volumes, corev1.Volume{Name: "data", VolumeSource: corev1.VolumeSource{
		PersistentVolumeClaim: &corev1.PersistentVolumeClaimVolumeSource{ClaimName: disk.Name},
	}})
	if placement := p.observed.Place(disk, int(p.volume.Spec.MaxShardsPerDomain)); !placement.Pinned {
		pod.Spec.NodeSelector = p.volume.Spec.NodeSelector
		pod.Spec.TopologySpreadConstraints = p.spread(disk)
		pod.Spec.Affinity = p.affinity(placement)
	}
	pod.Annotations = map[string]string{templateAnnotation: p.template.shardHash(), placementAnnotation: hash(pod.Spec)}
	return pod
}

func observePod(pod *corev1.Pod) decide.Pod {
	var observed decide.Pod
	switch ready := podCondition(pod, corev1.ContainersReady); {
	case pod.DeletionTimestamp != nil:
		observed.State = decide.PodTerminating
	case storage.Ended(pod):
		observed.State = decide.PodEnded
	case pod.Spec.NodeName == "" && podCondition(pod, corev1.PodScheduled).Reason == corev1.PodReasonUnschedulable:
		observed.State = decide.PodUnschedulable
	case pod.Spec.NodeName == "":
		observed.State = decide.PodUnscheduled
	case ready.Status == corev1.ConditionTrue:
		observed.State = decide.PodRunning
		if gate := podCondition(pod, names.CurrentGate); gate.Message == silentMessage {
			observed.SilentSince = gate.LastTransitionTime.Time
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
