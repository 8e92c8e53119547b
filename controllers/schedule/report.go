package schedule

import (
	"cmp"
	"strings"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/controllers/state"
)

func reportSuccesses(schedule *v1alpha1.ECSchedule, all []series) {
	status := &schedule.Status
	status.Claims, status.LastSuccessTime = nil, nil
	lacking := false
	for _, s := range all {
		claim := v1alpha1.ScheduledClaim{Name: s.claim}
		if success := s.lastSuccess(&schedule.Spec); success.name != "" {
			claim.LastSuccess, claim.LastSuccessTime = success.name, new(metav1.NewTime(success.taken))
			if status.LastSuccessTime == nil || claim.LastSuccessTime.Before(status.LastSuccessTime) {
				status.LastSuccessTime = claim.LastSuccessTime
			}
		} else {
			lacking = true
		}
		status.Claims = append(status.Claims, claim)
	}
	if lacking {
		status.LastSuccessTime = nil
	}
}

// overall is the state of the series that is worst off.
func overall(schedule *v1alpha1.ECSchedule, all []series, foreign []string, lastRun time.Time) state.State {
	var pending state.State
	for _, s := range all {
		switch now := s.state(&schedule.Spec, lastRun); {
		case now.IsFailed():
			return now
		case !now.IsReady():
			pending = cmp.Or(pending, now)
		}
	}
	switch {
	case len(foreign) > 0:
		return state.Failed("It leaves out these PVCs, which have no ECVolume in this namespace: %s", strings.Join(foreign, ", "))
	case len(all) == 0:
		return state.Failed("The selector picks no bound PVC of this driver")
	case pending.Reason != "":
		return pending
	}
	return state.Ready("Every PVC can be brought back to %s or later", schedule.Status.LastSuccessTime.UTC().Format(time.RFC3339))
}
