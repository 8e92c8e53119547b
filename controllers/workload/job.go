package workload

import (
	"context"
	"maps"
	"strings"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
)

// jobPatience is how long a Job may go without progress. It has no deadline.
const jobPatience = "1m"

// Job returns one that runs a verb of ecvolume once. The operator does the retrying, with fresh addresses.
func (t *Template) Job(meta metav1.ObjectMeta, command string, args ...string) *batchv1.Job {
	podMeta := metav1.ObjectMeta{Labels: maps.Clone(meta.Labels)}
	t.Decorate(&podMeta)
	pod := t.PodSpec(command, append(args, "--summary-file="+corev1.TerminationMessagePathDefault)...)
	pod.RestartPolicy = corev1.RestartPolicyNever
	pod.TerminationGracePeriodSeconds = new(int64(5))
	return &batchv1.Job{
		ObjectMeta: meta,
		Spec:       batchv1.JobSpec{BackoffLimit: new(int32(0)), Template: corev1.PodTemplateSpec{ObjectMeta: podMeta, Spec: pod}},
	}
}

// ShardFlags name a volume by the flags that begin with a prefix.
func ShardFlags(prefix, id string, addresses []string) []string {
	return []string{"--" + prefix + "shards=" + strings.Join(addresses, ","), "--" + prefix + "volume-id=" + id, "--timeout=" + jobPatience}
}

// copyBytes is what a backup, a restore or a clone takes above a repair, at any size.
const copyBytes = 128 << 20

// BackupFlags pick a backup in a store. Only the snapshot's name is needed.
func BackupFlags(snapshot, volumeID, id string) []string {
	flags := []string{"--snapshot=" + snapshot}
	if volumeID != "" {
		flags = append(flags, "--source-volume="+volumeID)
	}
	if id != "" {
		flags = append(flags, "--id="+id)
	}
	return flags
}

// FitJob fits a Job's pod to its namespace, and fails if a quota has no room for it. Kubernetes would take the Job,
// and let it hold its turn with no pod and no word.
func (t *Template) FitJob(ctx context.Context, api client.Writer, live client.Reader, job *batchv1.Job, moreMemory int64) error {
	rules, err := ReadAllowance(ctx, live, job.Namespace)
	if err != nil {
		return err
	}
	t.Fit(&job.Spec.Template.Spec, rules, moreMemory)
	if len(rules.quotas.Items) == 0 {
		return nil
	}
	pod := &corev1.Pod{ObjectMeta: *job.ObjectMeta.DeepCopy(), Spec: *job.Spec.Template.Spec.DeepCopy()}
	t.Decorate(&pod.ObjectMeta)
	if err := api.Create(ctx, pod, client.DryRunAll); ExceedsQuota(err) {
		return err
	}
	return nil
}
