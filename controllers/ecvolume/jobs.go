package ecvolume

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/controllers/ecvolume/decide"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

// jobKind is a Job's component label, and the command that it runs.
type jobKind string

const (
	repairJobs jobKind = names.RepairComponent
	scrubJobs  jobKind = names.ScrubComponent
)

const (
	shardsFlag    = "--shards="
	indexFlag     = "--index="
	bandwidthFlag = "--max-bandwidth="
	// jobPatience is how long a Job may go without progress. It has no deadline.
	jobPatience = "1m"
)

// job returns the volume's Job of a kind, ended or not, or nil.
func (p *pass) job(kind jobKind) *batchv1.Job {
	if job := named(p.jobs.Items, names.Job(p.key.Name, string(kind))); job != nil && p.owns(job) && job.DeletionTimestamp == nil {
		return job
	}
	return nil
}

func (p *pass) actOnJobs(ctx context.Context, plan decide.Plan) {
	v := &p.observed
	if plan.StopRepair {
		p.remove(ctx, p.job(repairJobs))
	}
	if plan.StopScrub {
		p.remove(ctx, p.job(scrubJobs))
	}

	switch {
	case v.Repair != nil:
		p.repairs.leave(p.key)
	case plan.RepairSoon:
		p.repairs.wait(p.key, v.Margin(), v.Now)
	case plan.Repair == nil:
		p.repairs.stopWaiting(p.key)
	case !p.takeTurn(ctx, p.repairs, repairJobs):
		p.outcome.Queued = true
	default:
		if job := p.repairJob(plan.Repair); p.startJob(ctx, p.repairs, job) {
			p.event(job, corev1.EventTypeNormal, "RepairStarted", fmt.Sprintf("Job %s is repairing %s", job.Name, decide.NameShards(plan.Repair.Indexes)))
		}
	}

	switch {
	case v.Scrub != nil:
		p.scrubs.leave(p.key)
	case !plan.Scrub:
		p.scrubs.stopWaiting(p.key)
	case p.takeTurn(ctx, p.scrubs, scrubJobs):
		p.startScrub(ctx)
	}
}

func (p *pass) takeTurn(ctx context.Context, q *queue, kind jobKind) bool {
	q.wait(p.key, p.observed.Margin(), p.observed.Now)
	ok, err := q.take(p.key, p.observed.Now, func() (map[types.NamespacedName]bool, error) {
		var jobs batchv1.JobList
		err := p.client.List(ctx, &jobs, client.MatchingLabels{names.ComponentLabel: string(kind)}, client.UnsafeDisableDeepCopy)
		running := map[types.NamespacedName]bool{}
		for i := range jobs.Items {
			job := &jobs.Items[i]
			if key, ok := volumeOf(job); ok && metav1.GetControllerOf(job) != nil && job.DeletionTimestamp == nil && jobEnd(job) == nil {
				running[key] = true
			}
		}
		return running, err
	})
	return p.did(err) && ok
}

// startJob puts a Job in the place of the last one, but not before the status has recorded how that ended.
func (p *pass) startJob(ctx context.Context, q *queue, job *batchv1.Job) bool {
	if last := named(p.jobs.Items, job.Name); last != nil {
		if p.owns(last) && !p.recorded(last) || !p.remove(ctx, last) {
			return false
		}
	}
	failures := len(p.errs)
	created := p.create(ctx, job)
	if len(p.errs) > failures {
		q.leave(p.key)
	}
	return created
}

func (p *pass) repairJob(repair *decide.Repair) *batchv1.Job {
	var indexes, previous []string
	for _, index := range repair.Indexes {
		indexes = append(indexes, strconv.Itoa(index))
	}
	args := []string{indexFlag + strings.Join(indexes, ",")}
	for _, index := range slices.Sorted(maps.Keys(repair.Previous)) {
		previous = append(previous, fmt.Sprintf("%d=%s", index, repair.Previous[index]))
	}
	if previous != nil {
		args = append(args, "--previous="+strings.Join(previous, ","))
	}
	job := p.newJob(repairJobs, repair.Addresses, args...)
	// Going past the scheduler lets a shard on a cordoned node catch up.
	if job.Spec.Template.Spec.NodeName = repair.Node; repair.Node == "" {
		job.Spec.Template.Spec.NodeSelector = p.volume.Spec.NodeSelector
	}
	return job
}

func (p *pass) newJob(kind jobKind, addresses []string, args ...string) *batchv1.Job {
	args = append(args, shardsFlag+strings.Join(addresses, ","), "--volume-id="+p.id.String(),
		"--timeout="+jobPatience, "--summary-file="+corev1.TerminationMessagePathDefault)
	if limit := p.bandwidth(kind); limit != "" {
		args = append(args, bandwidthFlag+limit)
	}
	pod := p.podSpec(string(kind), names.ClientSecret(p.key.Name), args...)
	pod.RestartPolicy = corev1.RestartPolicyNever
	pod.TerminationGracePeriodSeconds = new(int64(5))
	return &batchv1.Job{
		ObjectMeta: p.meta(names.Job(p.key.Name, string(kind)), string(kind)),
		Spec: batchv1.JobSpec{
			// The operator does the retrying, with fresh addresses.
			BackoffLimit: new(int32(0)),
			Template:     corev1.PodTemplateSpec{ObjectMeta: metav1.ObjectMeta{Labels: p.labels(string(kind))}, Spec: pod},
		},
	}
}

func (p *pass) bandwidth(kind jobKind) string {
	limit := map[jobKind]*resource.Quantity{repairJobs: p.volume.Spec.Repair.MaxBandwidth, scrubJobs: p.volume.Spec.Scrub.MaxBandwidth}[kind]
	if limit == nil {
		return ""
	}
	return strconv.FormatInt(limit.Value(), 10)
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

func indexesOf[Index int | int32](job *batchv1.Job) []Index {
	var indexes []Index
	for field := range strings.SplitSeq(flagOf(job, indexFlag), ",") {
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
