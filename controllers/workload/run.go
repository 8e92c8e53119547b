package workload

import (
	"cmp"
	"encoding/json"
	"fmt"
	"time"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/controllers/state"
)

// A Run is an owner's Job as it was found.
type Run struct {
	// Goal is empty if there is no Job.
	Goal  string
	Ended bool
	Ending
	// Failures counts the Jobs in a row that have failed at the goal.
	Failures int

	owner client.Object
	job   *batchv1.Job
}

// Busy reports whether a Job may still be at work.
func (r Run) Busy() bool { return r.job != nil && !r.Ended }

// Reached reports whether the Job has succeeded at a goal.
func (r Run) Reached(goal string) bool { return r.Ended && r.Goal == goal && r.Error == "" }

// Answer reads the summary of a Job that has reached a goal. One that cannot be read makes the run a failure.
func Answer[Summary any](r *Run, goal string) (summary Summary, ok bool) {
	if !r.Reached(goal) {
		return summary, false
	}
	if err := json.Unmarshal([]byte(r.Summary), &summary); err != nil {
		r.Error, r.Failures = "its answer was lost: "+err.Error(), r.Failures+1
	}
	return summary, r.Error == ""
}

// State says what a Job is at, or why the last one for its goal failed.
func (r Run) State() state.State {
	if problem := cmp.Or(r.Error, r.job.Annotations[errorAnnotation]); problem != "" {
		return state.Failed("Job %s failed, and is tried again: %s", r.job.Name, problem)
	}
	return state.Pending("Job %s is at work", r.job.Name)
}

func stall(job *batchv1.Job, pod *corev1.Pod) (ending Ending, stalled bool) {
	since, why := job.CreationTimestamp, "it did not start"
	for _, condition := range pod.Status.Conditions {
		switch {
		case condition.Type != corev1.PodReady && condition.Type != corev1.PodScheduled:
		case condition.Status != corev1.ConditionTrue:
			since, why = condition.LastTransitionTime, cmp.Or(condition.Message, "its node is not ready")
		case condition.Type == corev1.PodReady:
			return ending, false
		}
	}
	if time.Since(since.Time) < stallLimit {
		return ending, false
	}
	return Ending{Time: metav1.NewTime(since.Add(stallLimit)), Error: state.Clip(fmt.Sprintf("its pod did not run for %v: %s", stallLimit, why))}, true
}

// Due reports whether Drive would start a Job for a goal now.
func (r Run) Due(goal string) bool {
	if r.job == nil || r.Ended && r.Goal != goal {
		return true
	}
	return r.Error != "" && time.Since(r.Time.Time) >= min(firstRetry<<min(max(r.Failures-1, 0), 10), lastRetry)
}
