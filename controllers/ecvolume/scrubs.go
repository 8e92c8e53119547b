package ecvolume

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"time"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/controllers/ecvolume/decide"
	"github.com/ecvolume/ecvolume/internal/engine/repair"
)

const stopAfterFlag = "--stop-after="

// startScrub starts the next leg of the scrub under way, or the first of a new one.
func (j *jobs) startScrub(ctx context.Context) {
	// The position is kept in the status, since a pod's files go with the pod.
	args := []string{"--state-file=", stopAfterFlag + j.scrubLeg().String()}
	earlier := j.scrubSoFar()
	if earlier.Position != nil {
		text, _ := json.Marshal(earlier) // strings and integers always encode
		args = append(args, "--resume="+string(text))
	}
	job := j.newJob(scrubJobs, j.observed.Addresses(), args...)
	job.Annotations = map[string]string{v1alpha1.ScrubAnnotation: j.observed.ScrubRequest}
	job.Spec.Template.Spec.NodeSelector = j.volume.Spec.NodeSelector
	if j.startJob(ctx, j.scrubs, job) && earlier.Position == nil {
		j.report.event(job, corev1.EventTypeNormal, "ScrubStarted", fmt.Sprintf("Job %s is verifying every block", job.Name))
	}
}

// scrubLeg goes by the last Job, which is still there unless it was stopped.
func (j *jobs) scrubLeg() time.Duration {
	var previous time.Duration
	if job, progress := j.job(scrubJobs), j.report.status.Scrub; job != nil && progress != nil && progress.JobUID == string(job.UID) && !j.lastScrubWas(progress.JobUID) {
		previous, _ = time.ParseDuration(flagOf(job, stopAfterFlag))
	}
	return decide.NextScrubLeg(cmp.Or(j.shortestScrubLeg, decide.ShortestScrubLeg), previous)
}

func (j *jobs) lastScrubWas(jobUID string) bool {
	return j.report.status.LastScrub != nil && j.report.status.LastScrub.JobUID == jobUID
}

// scrubSoFar returns the report to resume from. It is zero if there is none, or a Job would refuse it for ever.
func (j *jobs) scrubSoFar() repair.ScrubReport {
	progress := j.report.status.Scrub
	if progress == nil {
		return repair.ScrubReport{}
	}
	report := repair.ScrubReport{
		CheckedBytes: progress.CheckedBytes, TotalBytes: progress.TotalBytes,
		DamagedBlocks: int(progress.DamagedBlocks), MendedBlocks: int(progress.MendedBlocks), DamageLeft: repair.DamageLeft(progress.DamageLeft),
		Skipped: convertIndexes[int](progress.SkippedShards), Position: new(repair.ScrubPosition(progress.Position)),
	}
	if !j.resumable(report) {
		return repair.ScrubReport{}
	}
	return report
}

func (j *jobs) resumable(report repair.ScrubReport) bool {
	return report.CheckResumable(j.id, len(j.observed.Shards)) == nil
}

func convertIndexes[To, From int | int32](indexes []From) (converted []To) {
	for _, index := range indexes {
		converted = append(converted, To(index))
	}
	return converted
}

// recordScrub takes in the end of a leg: it paused, it finished the scrub, or it failed and is to be tried again.
func (j *jobs) recordScrub(job *batchv1.Job, s result) {
	earlier, progress, resumable := j.scrubSoFar(), j.report.status.Scrub, j.resumable(s.Scrub)
	switch {
	case flagOf(job, stopAfterFlag) == "":
		s.Scrub.Finished = true // the Job of an earlier release, which knew no legs
	case !s.Scrub.Finished && !resumable:
		// It counts for nothing. Even a success may only have been a pause.
		s.Scrub, s.Error = earlier, cmp.Or(s.Error, "its pod was deleted before its result was read")
	case s.Scrub.Finished && len(s.Scrub.Behind) > 0 && s.Scrub.DamageLeft == "":
		// Nothing is lost. The survey finds the same shards behind, and a repair follows.
		s.Error = ""
	}
	j.announceDamage(job, earlier, s.Scrub)

	last := cmp.Or(j.report.status.LastScrub, &v1alpha1.ScrubStatus{})
	failures := last.Failures
	if !s.Scrub.Finished && progress != nil && last.CompletionTime.Before(&progress.UpdateTime) {
		failures = 0 // a leg has ended well since, and a long scrub must not wait ever longer for unrelated deaths
	}
	run := &v1alpha1.ScrubStatus{
		JobRun: endOf(job, s, failures), Request: job.Annotations[v1alpha1.ScrubAnnotation], CheckedBytes: s.Scrub.CheckedBytes,
		DamagedBlocks: int64(s.Scrub.DamagedBlocks), MendedBlocks: int64(s.Scrub.MendedBlocks), SkippedShards: convertIndexes[int32](s.Scrub.Skipped),
	}
	if earlier.Position == nil {
		progress = &v1alpha1.ScrubProgress{Request: run.Request, StartTime: run.StartTime}
	}
	switch {
	case s.Scrub.Finished:
		// A request that was made on the way gets a whole scrub of its own.
		run.Request, j.report.status.Scrub = progress.Request, nil
	case resumable:
		j.report.status.Scrub = &v1alpha1.ScrubProgress{
			Request: progress.Request, StartTime: progress.StartTime, UpdateTime: *run.CompletionTime, JobUID: run.JobUID,
			CheckedBytes: run.CheckedBytes, TotalBytes: s.Scrub.TotalBytes, DamagedBlocks: run.DamagedBlocks, MendedBlocks: run.MendedBlocks,
			DamageLeft: string(s.Scrub.DamageLeft), SkippedShards: run.SkippedShards, Position: v1alpha1.ScrubPosition(*s.Scrub.Position),
		}
	}
	if !s.Scrub.Paused {
		j.report.status.LastScrub = run
		j.announceScrub(job, run)
	}
}

// announceDamage tells of what one leg found. The end of the scrub may be days away.
func (j *jobs) announceDamage(job *batchv1.Job, before, after repair.ScrubReport) {
	damaged, mended := after.DamagedBlocks-before.DamagedBlocks, after.MendedBlocks-before.MendedBlocks
	j.report.announcements = append(j.report.announcements, func() { add(damagedBlocks, int64(damaged)) })
	if mended > 0 {
		j.report.announce(job, corev1.EventTypeWarning, "DamageMended", fmt.Sprintf("The scrub found %d damaged blocks and mended %d", damaged, mended))
	}
	if !after.Finished && after.DamageLeft != before.DamageLeft {
		j.report.announce(job, corev1.EventTypeWarning, "DamageLeft", fmt.Sprintf("The scrub could not mend some damage (%s), and goes on", after.DamageLeft))
	}
}

func (j *jobs) announceScrub(job *batchv1.Job, run *v1alpha1.ScrubStatus) {
	if run.Error != "" {
		j.report.announcements = append(j.report.announcements, scrubFailures.Inc)
		j.report.announce(job, corev1.EventTypeWarning, "ScrubFailed", "The scrub failed: "+run.Error)
		return
	}
	note := fmt.Sprintf("Verified %d bytes", run.CheckedBytes)
	if len(run.SkippedShards) > 0 {
		note += ", but not all of " + decide.NameShards(run.SkippedShards)
	}
	j.report.announce(job, corev1.EventTypeNormal, "ScrubCompleted", note)
}
