package workload

import (
	"context"
	"errors"
	"maps"
	"math"
	"strings"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/resource"
	"sigs.k8s.io/controller-runtime/pkg/client"
)

// An Allowance is what a namespace's ResourceQuotas and LimitRanges ask of a pod or a PVC. The zero value asks nothing.
type Allowance struct {
	quotas corev1.ResourceQuotaList
	ranges corev1.LimitRangeList
}

// ReadAllowance bypasses the cache: pods are made seldom, and most clusters have far more quotas than volumes.
func ReadAllowance(ctx context.Context, live client.Reader, namespace string) (a Allowance, err error) {
	err = errors.Join(live.List(ctx, &a.quotas, client.InNamespace(namespace)), live.List(ctx, &a.ranges, client.InNamespace(namespace)))
	return a, err
}

// LeastStorage is the smallest request that a PVC may have.
func (a Allowance) LeastStorage() int64 {
	least := a.ruleFor(corev1.ResourceStorage).least
	return least.Value()
}

// ExceedsQuota goes by the API server's words, since a quota's refusal has no reason or cause of its own.
func ExceedsQuota(err error) bool {
	return apierrors.IsForbidden(err) && strings.Contains(err.Error(), "exceeded quota: ")
}

// rule is all that is asked about one resource. A zero bound is none.
type rule struct {
	needsRequest, needsLimit bool
	least, most              resource.Quantity
	// usual is the limit that other containers get, and ratio the most that a limit may be of its request.
	usual, ratio resource.Quantity
}

func (a Allowance) ruleFor(name corev1.ResourceName) (r rule) {
	for i := range a.quotas.Items {
		hard := a.quotas.Items[i].Spec.Hard
		r.needsRequest = r.needsRequest || has(hard, name) || has(hard, "requests."+name)
		r.needsLimit = r.needsLimit || has(hard, "limits."+name)
	}
	for i := range a.ranges.Items {
		// A pod has one container, so the bounds on each are those on the other.
		for _, item := range a.ranges.Items[i].Spec.Limits {
			r.least, r.usual = larger(r.least, item.Min[name]), larger(r.usual, item.Default[name])
			r.most, r.ratio = tighter(r.most, item.Max[name]), tighter(r.ratio, item.MaxLimitRequestRatio[name])
		}
	}
	r.needsRequest = r.needsRequest || !r.least.IsZero()
	r.needsLimit = r.needsLimit || !r.most.IsZero() || !r.usual.IsZero() || !r.ratio.IsZero()
	return r
}

// settle returns a limit near the wanted one, and a request that goes with it. A fixed request stays as it is.
func (r rule) settle(wanted, request resource.Quantity, fixed bool) (limit, settled resource.Quantity) {
	// A LimitRange's default is its maximum unless it says otherwise, and that would eat the quota.
	if r.usual.Cmp(r.most) != 0 {
		wanted = larger(wanted, r.usual)
	}
	limit = tighter(larger(wanted, request), r.most)
	switch ratio := r.ratio.AsApproximateFloat64(); {
	case fixed && ratio > 0:
		return tighter(limit, scaled(request, ratio, math.Floor)), request
	case fixed:
		return limit, request
	case ratio > 0:
		request = larger(request, scaled(limit, 1/ratio, math.Ceil))
	}
	return limit, tighter(limit, request)
}

// LetsSwap reports whether every quota has room for a pod's successor once the pod has gone.
func (a Allowance) LetsSwap(present, next corev1.ResourceRequirements) bool {
	for i := range a.quotas.Items {
		status := &a.quotas.Items[i].Status
		for key, hard := range status.Hard {
			name, freed, taken := strings.TrimPrefix(string(key), "requests."), present.Requests, effectiveRequests(next)
			if limited, ok := strings.CutPrefix(name, "limits."); ok {
				name, freed, taken = limited, present.Limits, next.Limits
			}
			if !has(taken, corev1.ResourceName(name)) && name != "pods" && name != "count/pods" {
				continue
			}
			used := status.Used[key].DeepCopy()
			used.Sub(freed[corev1.ResourceName(name)])
			if used.Add(taken[corev1.ResourceName(name)]); used.Cmp(hard) > 0 {
				return false
			}
		}
	}
	return true
}

// effectiveRequests are a container's requests once the API server has filled them in from its limits.
func effectiveRequests(resources corev1.ResourceRequirements) corev1.ResourceList {
	requests := corev1.ResourceList{}
	maps.Copy(requests, resources.Limits)
	maps.Copy(requests, resources.Requests)
	return requests
}

func has(list corev1.ResourceList, name corev1.ResourceName) bool {
	_, ok := list[name]
	return ok
}

func larger(a, b resource.Quantity) resource.Quantity {
	if a.Cmp(b) < 0 {
		return b
	}
	return a
}

// tighter returns the smaller of two bounds, of which zero is none.
func tighter(a, b resource.Quantity) resource.Quantity {
	if a.IsZero() || !b.IsZero() && b.Cmp(a) < 0 {
		return b
	}
	return a
}

// scaled rounds to thousandths of a core, or to bytes.
func scaled(amount resource.Quantity, factor float64, round func(float64) float64) resource.Quantity {
	const mostCores = 1 << 16
	if amount.Value() < mostCores {
		return *resource.NewMilliQuantity(int64(round(float64(amount.MilliValue())*factor)), amount.Format)
	}
	return *resource.NewQuantity(int64(round(float64(amount.Value())*factor)), amount.Format)
}
