package ecvolume

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/controllers/ecvolume/decide"
	"github.com/ecvolume/ecvolume/controllers/workload"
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
)

// jobs looks after a volume's repair, recovery and scrub Jobs.
type jobs struct {
	*scope
	template         *template
	repairs, scrubs  *queue
	shortestScrubLeg time.Duration
	// queued is true if the plan's repair had to wait for its turn.
	queued bool
	// consent is the request for a recovery that has not been answered, if there is one.
	consent v1alpha1.RecoveryRequest
}

func (j *jobs) act(ctx context.Context, plan decide.Plan) {
	v := j.observed
	if plan.StopRepair {
		j.api.remove(ctx, j.job(repairJobs))
	}
	if plan.StopScrub {
		j.api.remove(ctx, j.job(scrubJobs))
	}

	j.endOutstayers(ctx)
	j.closeRecovery(ctx, plan.CannotRecover)

	switch {
	case v.Repair != nil:
		j.repairs.leave(j.key)
	case plan.RepairSoon:
		j.repairs.wait(j.key, v.Margin(), v.Now)
	case plan.Repair == nil && plan.Recover == nil:
		j.repairs.stopWaiting(j.key)
	case !j.takeTurn(ctx, j.repairs, repairJobs):
		j.queued = true
	case plan.Recover != nil:
		j.startRecovery(ctx, plan.Recover)
	default:
		if job := j.repairJob(plan.Repair); j.startJob(ctx, j.repairs, job) {
			j.report.event(job, corev1.EventTypeNormal, "RepairStarted", fmt.Sprintf("Job %s is repairing %s", job.Name, decide.NameShards(plan.Repair.Indexes)))
		}
	}

	switch {
	case v.Scrub != nil:
		j.scrubs.leave(j.key)
	case !plan.Scrub:
		j.scrubs.stopWaiting(j.key)
	case j.takeTurn(ctx, j.scrubs, scrubJobs):
		j.startScrub(ctx)
	}
}

// endOutstayers deletes a Job whose work is done and recorded, but which a sidecar keeps running and holding its turn.
func (j *jobs) endOutstayers(ctx context.Context) {
	for _, kind := range []jobKind{repairJobs, scrubJobs} {
		if job := j.job(kind); job != nil && workload.JobEnd(job) == nil && j.recorded(job) && workload.HasCompany(new(workload.PodOfJob(job, j.pods.Items)), job) {
			j.api.remove(ctx, job)
		}
	}
}

func (j *jobs) takeTurn(ctx context.Context, q *queue, kind jobKind) bool {
	q.wait(j.key, j.observed.Margin(), j.observed.Now)
	ok, err := q.take(j.key, j.observed.Now, func() (map[types.NamespacedName]bool, error) {
		var jobs batchv1.JobList
		err := j.api.client.List(ctx, &jobs, client.MatchingLabels{names.ComponentLabel: string(kind)}, client.UnsafeDisableDeepCopy)
		running := map[types.NamespacedName]bool{}
		for i := range jobs.Items {
			job := &jobs.Items[i]
			if key, ok := volumeOf(job); ok && metav1.GetControllerOf(job) != nil && job.DeletionTimestamp == nil && workload.JobEnd(job) == nil {
				running[key] = true
			}
		}
		return running, err
	})
	return j.api.did(err) && ok
}

// startJob puts a Job in the place of the last one, but not before the status has recorded how that ended.
func (j *jobs) startJob(ctx context.Context, q *queue, job *batchv1.Job) bool {
	if last := named(j.jobs.Items, job.Name); last != nil {
		if j.owns(last) && !j.recorded(last) || !j.api.remove(ctx, last) {
			return false
		}
	}
	failures := len(j.api.errs)
	created := j.api.did(j.fitPod(ctx, job)) && j.api.create(ctx, job)
	if len(j.api.errs) > failures {
		q.leave(j.key)
	}
	return created
}

func (j *jobs) fitPod(ctx context.Context, job *batchv1.Job) error {
	var moreMemory int64
	if recoveryOf(job) != "" {
		moreMemory = workload.MapBytes(&j.volume.Status)
	}
	return j.template.FitJob(ctx, j.api.client, j.api.live, job, moreMemory)
}

func (j *jobs) repairJob(repair *decide.Repair) *batchv1.Job {
	var previous []string
	args := []string{indexFlag + joinIndexes(repair.Indexes)}
	for _, index := range slices.Sorted(maps.Keys(repair.Previous)) {
		previous = append(previous, fmt.Sprintf("%d=%s", index, repair.Previous[index]))
	}
	if previous != nil {
		args = append(args, "--previous="+strings.Join(previous, ","))
	}
	job := j.newJob(repairJobs, repair.Addresses, args...)
	// Going past the scheduler lets a shard on a cordoned node catch up.
	if job.Spec.Template.Spec.NodeName = repair.Node; repair.Node == "" {
		job.Spec.Template.Spec.NodeSelector = j.volume.Spec.NodeSelector
	}
	return job
}

func (j *jobs) newJob(kind jobKind, addresses []string, args ...string) *batchv1.Job {
	if limit := j.bandwidth(kind); limit != "" {
		args = append(args, bandwidthFlag+limit)
	}
	return j.jobRunning(string(kind), kind, addresses, args...)
}

func (j *jobs) jobRunning(command string, kind jobKind, addresses []string, args ...string) *batchv1.Job {
	job := j.template.Job(j.meta(names.Job(j.key.Name, string(kind)), string(kind)), command, append(args, workload.ShardFlags("", j.id.String(), addresses)...)...)
	workload.MountKeys(&job.Spec.Template.Spec, "", names.ClientSecret(j.key.Name))
	return job
}

func (j *jobs) bandwidth(kind jobKind) string {
	limit := map[jobKind]*resource.Quantity{repairJobs: j.volume.Spec.Repair.MaxBandwidth, scrubJobs: j.volume.Spec.Scrub.MaxBandwidth}[kind]
	if limit == nil {
		return ""
	}
	return strconv.FormatInt(limit.Value(), 10)
}
