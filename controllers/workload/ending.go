package workload

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/ecvolume/ecvolume/controllers/state"
	"github.com/ecvolume/ecvolume/internal/cli/summary"
	"github.com/ecvolume/ecvolume/internal/kube/storage"
)

// An Ending is how a Job's work ended.
type Ending struct {
	Time metav1.Time
	// Error is empty after a success.
	Error string
	// Summary is the JSON that the command left as its termination message. It is empty if that was lost.
	Summary string
}

// JobEnd returns the condition that ended a Job, or nil.
func JobEnd(job *batchv1.Job) *batchv1.JobCondition {
	for i, condition := range job.Status.Conditions {
		if (condition.Type == batchv1.JobComplete || condition.Type == batchv1.JobFailed) && condition.Status == corev1.ConditionTrue {
			return &job.Status.Conditions[i]
		}
	}
	return nil
}

// PodOfJob returns the zero Pod if the Job has none.
func PodOfJob(job *batchv1.Job, pods []corev1.Pod) corev1.Pod {
	for i := range pods {
		if metav1.IsControlledBy(&pods[i], job) {
			return pods[i]
		}
	}
	return corev1.Pod{}
}

// HasCompany reports whether a container that someone else put into a Job's pod is still running.
func HasCompany(pod *corev1.Pod, job *batchv1.Job) bool {
	return slices.ContainsFunc(pod.Status.ContainerStatuses, func(c corev1.ContainerStatus) bool {
		return c.Name != job.Spec.Template.Spec.Containers[0].Name && c.State.Terminated == nil
	})
}

// ExitOf returns how one of a pod's containers ended, or nil.
func ExitOf(pod *corev1.Pod, container string) *corev1.ContainerStateTerminated {
	for _, status := range pod.Status.ContainerStatuses {
		if status.Name == container {
			return status.State.Terminated
		}
	}
	return nil
}

// EndingOf says how a Job's work ended, if it has. Our container is the judge: a sidecar may outlast it, or fail the pod.
func EndingOf(job *batchv1.Job, pod *corev1.Pod) (ending Ending, ended bool) {
	end, exit := JobEnd(job), ExitOf(pod, job.Spec.Template.Spec.Containers[0].Name)
	switch {
	case end != nil && (pod.Name == "" || pod.DeletionTimestamp != nil || storage.Ended(pod)):
		ending.Time = end.LastTransitionTime
	case exit != nil && HasCompany(pod, job):
		ending.Time = exit.FinishedAt
	default:
		return ending, false
	}
	failed, cause := end != nil && end.Type == batchv1.JobFailed, "its pod was deleted, or could not start"
	if exit != nil {
		failed = exit.ExitCode != 0
		if parsed, err := summary.Parse(exit.Message); err == nil {
			ending.Summary, ending.Error = exit.Message, parsed.Error
		} else {
			lines := strings.Split(strings.TrimSpace(exit.Message), "\n")
			cause = strings.TrimSpace(fmt.Sprintf("its pod ended with exit code %d (%s) %s", exit.ExitCode, exit.Reason, lines[len(lines)-1]))
		}
	}
	if failed {
		ending.Error = state.Clip(cmp.Or(ending.Error, pod.Status.Message, cause))
	}
	return ending, true
}
