package ecvolume

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/ecvolume/ecvolume/internal/cli/summary"
	"github.com/ecvolume/ecvolume/internal/kube/storage"
)

// result is how a Job's work ended: when, and what its command left as its termination message.
type result struct {
	summary.Job
	ended metav1.Time
}

// flagOf returns the value that a Job was given for a flag, or "".
func flagOf(job *batchv1.Job, flag string) string {
	for _, container := range job.Spec.Template.Spec.Containers {
		for _, arg := range container.Args {
			if value, ok := strings.CutPrefix(arg, flag); ok {
				return value
			}
		}
	}
	return ""
}

func joinIndexes(indexes []int) string {
	fields := make([]string, len(indexes))
	for i, index := range indexes {
		fields[i] = strconv.Itoa(index)
	}
	return strings.Join(fields, ",")
}

func indexesOf[Index int | int32](job *batchv1.Job) []Index {
	var indexes []Index
	for field := range strings.SplitSeq(cmp.Or(flagOf(job, indexFlag), job.Annotations[givenUpAnnotation]), ",") {
		if index, err := strconv.ParseInt(field, 10, 32); err == nil {
			indexes = append(indexes, Index(index))
		}
	}
	return indexes
}

// jobEnd returns the condition that ended a Job, or nil.
func jobEnd(job *batchv1.Job) *batchv1.JobCondition {
	for i, condition := range job.Status.Conditions {
		if (condition.Type == batchv1.JobComplete || condition.Type == batchv1.JobFailed) && condition.Status == corev1.ConditionTrue {
			return &job.Status.Conditions[i]
		}
	}
	return nil
}

// podOfJob returns the zero Pod if the Job has none.
func podOfJob(job *batchv1.Job, pods []corev1.Pod) corev1.Pod {
	for i := range pods {
		if metav1.IsControlledBy(&pods[i], job) {
			return pods[i]
		}
	}
	return corev1.Pod{}
}

// hasCompany reports whether a container that someone else put into a Job's pod is still running.
func hasCompany(pod *corev1.Pod, job *batchv1.Job) bool {
	return slices.ContainsFunc(pod.Status.ContainerStatuses, func(c corev1.ContainerStatus) bool {
		return c.Name != job.Spec.Template.Spec.Containers[0].Name && c.State.Terminated == nil
	})
}

// exitOf returns how one of a pod's containers ended, or nil.
func exitOf(pod *corev1.Pod, container string) *corev1.ContainerStateTerminated {
	for _, status := range pod.Status.ContainerStatuses {
		if status.Name == container {
			return status.State.Terminated
		}
	}
	return nil
}

// endingOf says how a Job's work ended, if it has. Our container is the judge: a sidecar may outlast it, or fail the pod.
func endingOf(job *batchv1.Job, pod *corev1.Pod) (s result, ended bool) {
	end, exit := jobEnd(job), exitOf(pod, job.Spec.Template.Spec.Containers[0].Name)
	switch {
	case end != nil && (pod.Name == "" || pod.DeletionTimestamp != nil || storage.Ended(pod)):
		s.ended = end.LastTransitionTime
	case exit != nil && hasCompany(pod, job):
		s.ended = exit.FinishedAt
	default:
		return s, false
	}
	failed, cause := end != nil && end.Type == batchv1.JobFailed, "its pod was deleted, or could not start"
	if exit != nil {
		var err error
		failed = exit.ExitCode != 0
		if s.Job, err = summary.Parse(exit.Message); err != nil {
			lines := strings.Split(strings.TrimSpace(exit.Message), "\n")
			cause = strings.TrimSpace(fmt.Sprintf("its pod ended with exit code %d (%s) %s", exit.ExitCode, exit.Reason, lines[len(lines)-1]))
		}
	}
	if failed {
		s.Error = clip(cmp.Or(s.Error, pod.Status.Message, cause))
	}
	return s, true
}
