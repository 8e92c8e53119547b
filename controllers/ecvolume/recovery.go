package ecvolume

import (
	"context"
	"fmt"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/controllers/attachment"
	"github.com/ecvolume/ecvolume/controllers/ecvolume/decide"
	"github.com/ecvolume/ecvolume/controllers/state"
)

const (
	recoverCommand = "recover"
	// givenUpAnnotation, on a recovery's Job, has the indexes of its blank shards.
	givenUpAnnotation = "ecvolume.io/given-up"
)

// recoveryOf returns the id of the request that a Job carries out, or "" if it is no recovery.
func recoveryOf(job *batchv1.Job) string { return job.Annotations[v1alpha1.RecoverAnnotation] }

// observeConsent finds a request for a recovery that has had no answer.
func (j *jobs) observeConsent(ctx context.Context) error {
	text, ok := j.volume.Annotations[v1alpha1.RecoverAnnotation]
	if !ok {
		return nil
	}
	request, err := v1alpha1.ParseRecoveryRequest(text)
	if answers(j.report.status.LastRecovery, request) {
		return nil
	}
	recovery := &decide.Recovery{}
	if err == nil {
		recovery.Disks, err = parseDisks(request.Disks, len(j.observed.Shards))
	}
	switch {
	case j.observed.Repair != nil && j.observed.Repair.Recovers && (err != nil || request.ID != recoveryOf(j.job(repairJobs))):
		// The running one's consent is gone. This is looked at once that has ended.
	case err != nil:
		j.refuseRecovery(request, fmt.Sprintf("the annotation %s cannot be read: %v", v1alpha1.RecoverAnnotation, err))
	case request.UID != j.volume.UID:
		j.refuseRecovery(request, "it was meant for another ECVolume, of which this may be a copy")
	default:
		attachments, err := attachment.List(ctx, j.api.live, j.key)
		for i := range attachments {
			recovery.AttachedTo = attachments[i].Spec.NodeName
		}
		j.consent, j.observed.Recovery = request, recovery
		return err
	}
	return nil
}

func answers(last *v1alpha1.RecoveryStatus, request v1alpha1.RecoveryRequest) bool {
	return last != nil && last.Request == request.ID
}

func parseDisks(disks []string, shards int) (map[int]int, error) {
	incarnations := map[int]int{}
	for _, disk := range disks {
		var index, incarnation int
		if _, err := fmt.Sscanf(disk, "%d-%d", &index, &incarnation); err != nil || disk != diskLabel(index, incarnation) || index < 0 || index >= shards {
			return nil, fmt.Errorf("%q is not the index and incarnation of a disk, such as 2-1", disk)
		}
		incarnations[index] = incarnation
	}
	return incarnations, nil
}

func (j *jobs) startRecovery(ctx context.Context, recovery *decide.Repair) {
	if last := j.job(repairJobs); last != nil && recoveryOf(last) == j.consent.ID {
		j.repairs.leave(j.key)
		j.refuseRecovery(j.consent, "it was carried out before")
		return
	}
	job := j.jobRunning(recoverCommand, repairJobs, recovery.Addresses, "--accept-loss", fmt.Sprint("--max-loss=", j.consent.MaxLossBytes))
	job.Annotations = map[string]string{v1alpha1.RecoverAnnotation: j.consent.ID, givenUpAnnotation: joinIndexes(recovery.Indexes)}
	job.Spec.Template.Spec.NodeSelector = j.volume.Spec.NodeSelector
	if j.startJob(ctx, j.repairs, job) {
		j.report.event(job, corev1.EventTypeWarning, "RecoveryStarted", fmt.Sprintf("Job %s is giving up what cannot be read, as was asked", job.Name))
	}
}

// closeRecovery records a refusal, and removes a request once its answer is stored, so that losing the status cannot revive it.
func (j *jobs) closeRecovery(ctx context.Context, refusal string) {
	if refusal != "" {
		j.refuseRecovery(j.consent, refusal)
	}
	text, ok := j.volume.Annotations[v1alpha1.RecoverAnnotation]
	if request, _ := v1alpha1.ParseRecoveryRequest(text); ok && answers(j.volume.Status.LastRecovery, request) {
		after := j.volume.DeepCopy()
		delete(after.Annotations, v1alpha1.RecoverAnnotation)
		j.api.did(j.api.client.Patch(ctx, after, client.MergeFromWithOptions(j.volume, client.MergeFromWithOptimisticLock{})))
	}
}

func (j *jobs) refuseRecovery(request v1alpha1.RecoveryRequest, reason string) {
	// The last Job must stay known as one whose end was recorded.
	run := v1alpha1.JobRun{StartTime: metav1.NewTime(j.observed.Now), CompletionTime: new(metav1.NewTime(j.observed.Now)), Error: state.Clip(reason)}
	if last := j.report.status.LastRecovery; last != nil {
		run.JobUID = last.JobUID
	}
	j.recordRecovery(nil, v1alpha1.RecoveryStatus{JobRun: run, Request: request.ID})
}

func (j *jobs) recordRecovery(job *batchv1.Job, run v1alpha1.RecoveryStatus) {
	j.report.status.LastRecovery = &run
	if run.Error != "" {
		j.report.announce(job, corev1.EventTypeWarning, "RecoveryFailed", "The recovery failed: "+run.Error)
		return
	}
	note := fmt.Sprintf("Gave up %d bytes, which give errors until they are written again", run.LostBytes)
	if run.Uncertain {
		note += ". Any other range may hold older data"
	}
	j.report.announce(job, corev1.EventTypeWarning, "Recovered", note)
}
