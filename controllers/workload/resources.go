package workload

import (
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
)

// What a container gets where its owner has not chosen. A pod with no requests is the first to be evicted. The limits
// are only for a namespace that demands some, and are twice what a repair takes.
var (
	defaultRequests = corev1.ResourceList{corev1.ResourceCPU: resource.MustParse("10m"), corev1.ResourceMemory: resource.MustParse("32Mi")}
	defaultLimits   = corev1.ResourceList{
		corev1.ResourceCPU: resource.MustParse("500m"), corev1.ResourceMemory: resource.MustParse("256Mi"),
		corev1.ResourceEphemeralStorage: resource.MustParse("128Mi"),
	}
)

func requirements(resources v1alpha1.Resources) corev1.ResourceRequirements {
	if resources == (v1alpha1.Resources{}) {
		return corev1.ResourceRequirements{Requests: defaultRequests.DeepCopy(), Limits: corev1.ResourceList{}}
	}
	return corev1.ResourceRequirements{Requests: listOf(resources.Requests), Limits: listOf(resources.Limits)}
}

func listOf(amounts v1alpha1.ResourceAmounts) corev1.ResourceList {
	list := corev1.ResourceList{}
	for name, amount := range map[corev1.ResourceName]*resource.Quantity{
		corev1.ResourceCPU: amounts.CPU, corev1.ResourceMemory: amounts.Memory, corev1.ResourceEphemeralStorage: amounts.EphemeralStorage,
	} {
		if amount != nil {
			list[name] = amount.DeepCopy()
		}
	}
	return list
}

// Fit fills in what a namespace demands of a pod and its owner left open. What the owner chose stays, admitted or not.
func (t *Template) Fit(pod *corev1.PodSpec, rules Allowance, moreMemory int64) {
	resources, chosenRequests := &pod.Containers[0].Resources, listOf(t.Volume.Spec.Resources.Requests)
	for name, usual := range defaultLimits {
		rule := rules.ruleFor(name)
		if _, chosen := resources.Limits[name]; chosen {
			continue // its request defaults to it, which every rule but the owner's own admits
		}
		request, chosen := chosenRequests[name]
		if !chosen {
			request = larger(defaultRequests[name], rule.least)
		}
		if rule.needsLimit {
			if name == corev1.ResourceMemory {
				usual = *resource.NewQuantity(usual.Value()+moreMemory, resource.BinarySI)
			}
			resources.Limits[name], request = rule.settle(usual, request, chosen)
		}
		if rule.needsLimit || rule.needsRequest {
			resources.Requests[name] = request
		}
	}
}

// MapBytes is the most memory that a volume's map takes, in a pod that opens the volume: 2.5 MiB for each GiB.
func MapBytes(status *v1alpha1.ECVolumeStatus) int64 {
	stored := status.SnapshotBytes
	if status.Capacity != nil {
		stored += status.Capacity.Value()
	}
	return (stored>>30 + 1) * (5 << 19)
}
