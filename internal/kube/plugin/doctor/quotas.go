package doctor

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	podresources "k8s.io/component-helpers/resource"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
)

// A need is the room that some work takes in a quota. An amount of zero stands for one that is not known.
type need struct {
	amounts corev1.ResourceList
	// work completes "too little for ...", and lacking is the result then.
	work    string
	lacking Result
}

func (n *need) atLeast(name corev1.ResourceName, amount resource.Quantity) {
	if known, ok := n.amounts[name]; !ok || known.Cmp(amount) < 0 {
		n.amounts[name] = amount
	}
}

func (n *need) someOf(names ...corev1.ResourceName) {
	for _, name := range names {
		n.atLeast(name, resource.Quantity{})
	}
}

// addPods takes room for count pods like this one.
func (n *need) addPods(pod *corev1.Pod, count int64) {
	n.atLeast(corev1.ResourcePods, *resource.NewQuantity(count, resource.DecimalSI))
	n.atLeast("count/pods", n.amounts[corev1.ResourcePods])
	requests, limits := podresources.PodRequests(pod, podresources.PodResourcesOptions{}), podresources.PodLimits(pod, podresources.PodResourcesOptions{})
	for _, name := range []corev1.ResourceName{corev1.ResourceCPU, corev1.ResourceMemory} {
		for prefix, amount := range map[corev1.ResourceName]resource.Quantity{"": requests[name], "requests.": requests[name], "limits.": limits[name]} {
			amount = amount.DeepCopy()
			amount.Mul(count)
			n.atLeast(prefix+name, amount)
		}
	}
}

func (n *need) addClaim(claim *corev1.PersistentVolumeClaim) {
	prefixes := []corev1.ResourceName{""}
	if class := claim.Spec.StorageClassName; class != nil {
		prefixes = append(prefixes, corev1.ResourceName(*class+".storageclass.storage.k8s.io/"))
	}
	n.someOf("count/persistentvolumeclaims")
	for _, prefix := range prefixes {
		n.someOf(prefix + corev1.ResourcePersistentVolumeClaims)
		n.atLeast(prefix+corev1.ResourceRequestsStorage, claim.Spec.Resources.Requests[corev1.ResourceStorage])
	}
}

func (s *Snapshot) needIn(namespace string) need {
	n := need{amounts: corev1.ResourceList{}, work: "a new volume", lacking: Warning}
	n.addPods(&corev1.Pod{}, 1)
	hasVolumes := find(s.Volumes.Items, func(volume *v1alpha1.ECVolume) bool { return volume.Namespace == namespace }) != nil
	if namespace == s.Home() && !hasVolumes {
		n.work, n.lacking = "attaching a volume", Problem
		return n
	}
	n.addClaim(&corev1.PersistentVolumeClaim{})
	if !hasVolumes {
		n.someOf(corev1.ResourceSecrets, "count/secrets", "count/ecvolumes.ecvolume.io", "count/poddisruptionbudgets.policy")
		return n
	}
	// A replacement's disk and pod come before the old ones go, and a Job fills it.
	n.work, n.lacking = "replacing a shard", Problem
	n.someOf("count/jobs.batch")
	for i := range s.ShardPods.Items {
		if pod := &s.ShardPods.Items[i]; pod.Namespace == namespace {
			n.addPods(pod, 2)
		}
	}
	for i := range s.ShardClaims.Items {
		if claim := &s.ShardClaims.Items[i]; claim.Namespace == namespace {
			n.addClaim(claim)
		}
	}
	return n
}

func checkQuotas(s *Snapshot) (findings []Finding) {
	for _, namespace := range s.Namespaces() {
		quotas, place := s.Quotas[namespace], subjectOf("namespace", "", namespace)
		switch {
		case quotas.Err != nil:
			findings = append(findings, place.unchecked(quotas.Err))
		case len(quotas.Items) == 0:
			findings = append(findings, place.ok("no quota"))
		}
		for i := range quotas.Items {
			finding := checkQuota(&quotas.Items[i], s.needIn(namespace))
			if err := cmp.Or(s.volumesErr(), s.ShardPods.Err, s.ShardClaims.Err); err != nil && finding.Result == OK {
				finding = subject(finding.Subject).unchecked(err)
			}
			findings = append(findings, finding)
		}
	}
	return findings
}

func checkQuota(quota *corev1.ResourceQuota, n need) Finding {
	what := subjectOf("ResourceQuota", quota.Namespace, quota.Name)
	var short []string
	for _, name := range slices.Sorted(maps.Keys(quota.Spec.Hard)) {
		amount, needed := n.amounts[name]
		used, counted := quota.Status.Used[name]
		if needed && !counted {
			return what.unchecked(errors.New("its use has not been counted yet"))
		}
		left := quota.Spec.Hard[name].DeepCopy()
		switch left.Sub(used); {
		case !needed:
		case left.Sign() <= 0:
			short = append(short, fmt.Sprintf("%s is used up", name))
		case left.Cmp(amount) < 0:
			short = append(short, fmt.Sprintf("%s has %s left and it takes %s", name, &left, &amount))
		}
	}
	text := "too little room for " + n.work + ": " + strings.Join(short, ", ")
	switch {
	case short == nil && n.lacking == Warning:
		return what.ok("nothing that a volume needs is used up")
	case short == nil:
		return what.ok("room for " + n.work)
	case len(quota.Spec.Scopes) > 0 || quota.Spec.ScopeSelector != nil:
		return what.found(Warning, text, "Raise the quota, if its scope takes in ecvolume's pods.")
	}
	return what.found(n.lacking, text, "Raise the quota.")
}
