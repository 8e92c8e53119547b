package ecvolume

import (
	"cmp"
	"strconv"
	"strings"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/ecvolume/ecvolume/controllers/workload"
	"github.com/ecvolume/ecvolume/internal/cli/summary"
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

// endingOf says how a Job's work ended, if it has.
func endingOf(job *batchv1.Job, pod *corev1.Pod) (s result, ended bool) {
	ending, ended := workload.EndingOf(job, pod)
	s.Job, _ = summary.Parse(ending.Summary) // a pod that was killed leaves none
	s.Error, s.ended = ending.Error, ending.Time
	return s, ended
}
