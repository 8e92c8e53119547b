package ecvolume

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/controllers/ecvolume/decide"
	"github.com/ecvolume/ecvolume/controllers/workload"
	"github.com/ecvolume/ecvolume/internal/kube/names"
	"github.com/ecvolume/ecvolume/internal/kube/storage"
)

// observe finds the Jobs that are running, and records in the status those that have ended.
func (j *jobs) observe(ctx context.Context) error {
	v := j.observed
	var err error
	if v.Repair, err = j.observeJob(ctx, repairJobs, j.recordRepair); err != nil {
		return err
	}
	if v.Scrub, err = j.observeJob(ctx, scrubJobs, j.recordScrub); err != nil {
		return err
	}
	j.report.status.Repair = nil
	if job := j.job(repairJobs); v.Repair != nil && !v.Repair.Recovers {
		j.report.status.Repair = &v1alpha1.RepairStatus{JobRun: startOf(job), Shards: indexesOf[int32](job)}
	}
	v.LastRepair, v.LastScrub, v.ScrubProgress = j.report.status.LastRepair, j.report.status.LastScrub, j.report.status.Scrub

	for i := range j.pods.Items {
		pod := &j.pods.Items[i]
		if pod.Labels[names.ComponentLabel] != names.RepairComponent || pod.Status.Phase != corev1.PodRunning ||
			workload.ExitOf(pod, string(repairJobs)) != nil || workload.ExitOf(pod, recoverCommand) != nil {
			continue
		}
		down, err := nodes{j.scope}.down(ctx, pod.Spec.NodeName)
		if err != nil {
			return err
		}
		v.Lingering = v.Lingering || !down && v.Repair == nil
	}
	return j.observeConsent(ctx)
}

func (j *jobs) observeJob(ctx context.Context, kind jobKind, record func(*batchv1.Job, result)) (*decide.Job, error) {
	job := j.job(kind)
	if job == nil || j.recorded(job) {
		return nil, nil
	}
	// The pod's last words, or even the pod, may reach the cache after the Job's end does.
	pod, end := workload.PodOfJob(job, j.pods.Items), workload.JobEnd(job)
	if end != nil && pod.Name == "" {
		var pods corev1.PodList
		if err := j.api.live.List(ctx, &pods, client.InNamespace(j.key.Namespace), client.MatchingLabels(j.labels(string(kind)))); err != nil {
			return nil, err
		}
		pod = workload.PodOfJob(job, pods.Items)
	}
	if s, ended := endingOf(job, &pod); ended {
		record(job, s)
		return nil, nil
	}
	down, err := nodes{j.scope}.down(ctx, cmp.Or(pod.Spec.NodeName, job.Spec.Template.Spec.NodeName))
	return &decide.Job{
		Created:   job.CreationTimestamp.Time,
		Addresses: strings.Split(flagOf(job, shardsFlag), ","),
		Indexes:   indexesOf[int](job),
		Running:   pod.Status.Phase == corev1.PodRunning || storage.Ended(&pod),
		NodeDown:  down,
		Outdated:  flagOf(job, bandwidthFlag) != j.bandwidth(kind),
		Recovers:  recoveryOf(job) != "",
	}, err
}

// recorded reports whether the stored status already says how a Job ended.
func (j *jobs) recorded(job *batchv1.Job) bool {
	stored, uid := &j.volume.Status, string(job.UID)
	return stored.LastRepair != nil && stored.LastRepair.JobUID == uid || stored.LastScrub != nil && stored.LastScrub.JobUID == uid ||
		stored.Scrub != nil && stored.Scrub.JobUID == uid || stored.LastRecovery != nil && stored.LastRecovery.JobUID == uid
}

func startOf(job *batchv1.Job) v1alpha1.JobRun {
	return v1alpha1.JobRun{Job: job.Name, JobUID: string(job.UID), StartTime: job.CreationTimestamp}
}

func endOf(job *batchv1.Job, s result, earlierFailures int32) v1alpha1.JobRun {
	run := startOf(job)
	run.CompletionTime, run.Error = new(cmp.Or(s.ended, job.CreationTimestamp)), s.Error
	if s.Error != "" {
		run.Failures = earlierFailures + 1
	}
	return run
}

func (j *jobs) recordRepair(job *batchv1.Job, s result) {
	if recoveryOf(job) != "" {
		j.recordRecovery(job, v1alpha1.RecoveryStatus{JobRun: endOf(job, s, 0), Request: recoveryOf(job), LostBytes: s.Loss.LostBytes, Uncertain: s.Loss.Uncertain})
		return
	}
	last := cmp.Or(j.report.status.LastRepair, &v1alpha1.RepairStatus{})
	run := &v1alpha1.RepairStatus{
		JobRun: endOf(job, s, last.Failures), Shards: indexesOf[int32](job),
		RebuiltBytes: s.Repair.RebuiltBytes, ReadBytes: s.Repair.ReadBytes, ReedSolomonBytes: s.Repair.ReedSolomonBytes,
	}
	j.report.status.LastRepair = run
	j.report.announcements = append(j.report.announcements, func() { countRepair(run) })
	if s.Error != "" {
		j.report.announce(job, corev1.EventTypeWarning, "RepairFailed", fmt.Sprintf("The repair of %s failed: %s", decide.NameShards(run.Shards), s.Error))
		return
	}
	j.report.announce(job, corev1.EventTypeNormal, "RepairCompleted", fmt.Sprintf("Repaired %s: rebuilt %d bytes by reading %d, where Reed-Solomon reads %d",
		decide.NameShards(run.Shards), s.Repair.RebuiltBytes, s.Repair.ReadBytes, s.Repair.ReedSolomonBytes))
}
