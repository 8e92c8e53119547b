package workload

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"time"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/controllers/state"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

const (
	goalAnnotation = "ecvolume.io/goal"
	// failuresAnnotation counts the Jobs before this one that failed at its goal, and errorAnnotation has the last one's error.
	failuresAnnotation = "ecvolume.io/failures"
	errorAnnotation    = "ecvolume.io/last-error"

	firstRetry, lastRetry = 2 * time.Second, 5 * time.Minute
	// stallLimit is how long a Job's pod may be without a node, or on a lost one.
	stallLimit = 5 * time.Minute
)

// A Runner gives an owner one Job of a component at a time, and tries again after a failure. All that it remembers is on that Job.
type Runner struct {
	client.Client
	// Live bypasses the cache.
	Live             client.Reader
	Image, Component string
}

// A Task is what a Job is to do.
type Task struct {
	// Goal tells it from every other task of its owner, past ones too.
	Goal string
	// Volume shapes the pod. If Opens is set, the command gets its shards and keys.
	Volume *v1alpha1.ECVolume
	Opens  bool
	// Source is another volume that the command opens, and Store the Secret of some backups. Both are optional.
	Source *v1alpha1.ECVolume
	Store  string
	// Args begin with the verb.
	Args []string
	// MoreMemory is what it takes above a repair. A copy or a backup need not say.
	MoreMemory int64
}

func (r Runner) jobName(owner client.Object) string {
	return names.Job(owner.GetName(), fmt.Sprintf("%s-%.8s", r.Component, owner.GetUID()))
}

// Look finds an owner's Job. One that has stalled counts as failed.
func (r Runner) Look(ctx context.Context, owner client.Object) (Run, error) {
	run := Run{owner: owner}
	job, err := state.Find[batchv1.Job](ctx, r, owner.GetNamespace(), r.jobName(owner))
	if job == nil || !metav1.IsControlledBy(job, owner) {
		return run, err
	}
	// The pod may reach the cache after the Job's end does.
	var reader client.Reader = r
	if JobEnd(job) != nil {
		reader = r.Live
	}
	run.job, run.Goal = job, job.Annotations[goalAnnotation]
	if run.Ending, run.Ended, err = endOf(ctx, reader, job); err != nil {
		return run, err
	}
	if run.Failures, _ = strconv.Atoi(job.Annotations[failuresAnnotation]); run.Error != "" {
		run.Failures++
	}
	return run, nil
}

func endOf(ctx context.Context, reader client.Reader, job *batchv1.Job) (ending Ending, ended bool, _ error) {
	var pods corev1.PodList
	err := reader.List(ctx, &pods, client.InNamespace(job.Namespace),
		client.MatchingLabels{names.ComponentLabel: job.Labels[names.ComponentLabel], names.VolumeLabel: job.Labels[names.VolumeLabel]})
	pod := PodOfJob(job, pods.Items)
	if ending, ended = EndingOf(job, &pod); !ended {
		ending, ended = stall(job, &pod)
	}
	return ending, ended, err
}

// AtWork returns the component's Jobs, in all namespaces, that have neither ended nor stalled.
func (r Runner) AtWork(ctx context.Context, reader client.Reader) (busy []*batchv1.Job, _ error) {
	var jobs batchv1.JobList
	err := reader.List(ctx, &jobs, client.MatchingLabels{names.ManagedByLabel: names.ManagedBy, names.ComponentLabel: r.Component})
	for i := 0; i < len(jobs.Items) && err == nil; i++ {
		job := &jobs.Items[i]
		ended := JobEnd(job) != nil || job.DeletionTimestamp != nil || metav1.GetControllerOf(job) == nil
		if !ended {
			_, ended, err = endOf(ctx, r, job)
		}
		if !ended {
			busy = append(busy, job)
		}
	}
	return busy, err
}

// Drive starts a Job for a task in the place of the last one, when that is due. Call it again and again.
func (r Runner) Drive(ctx context.Context, last Run, task Task) (state.State, error) {
	switch {
	case last.Due(task.Goal):
	case last.Goal != task.Goal:
		return state.Pending("Job %s has other work to finish first", last.job.Name), nil
	default:
		return last.State(), nil
	}
	job, err := r.newJob(ctx, last, task)
	if err == nil {
		err = r.Remove(ctx, last)
	}
	if err == nil {
		err = r.Create(ctx, job)
	}
	if apierrors.IsForbidden(err) || apierrors.IsInvalid(err) {
		return state.Failed("A Job is refused: %v", err), nil
	}
	return Run{job: job}.State(), err
}

func (r Runner) newJob(ctx context.Context, last Run, task Task) (*batchv1.Job, error) {
	template := Template{Volume: task.Volume, Image: r.Image}
	err := template.Observe(ctx, r)
	meta := metav1.ObjectMeta{
		Namespace: last.owner.GetNamespace(), Name: r.jobName(last.owner), Annotations: map[string]string{goalAnnotation: task.Goal},
		Labels: map[string]string{names.ManagedByLabel: names.ManagedBy, names.ComponentLabel: r.Component, names.VolumeLabel: task.Volume.Name},
	}
	if last.Goal == task.Goal {
		meta.Annotations[failuresAnnotation], meta.Annotations[errorAnnotation] = strconv.Itoa(last.Failures), last.Error
	}
	job := template.Job(meta, task.Args[0], slices.Clone(task.Args[1:])...)
	pod, memory := &job.Spec.Template.Spec, task.MoreMemory
	pod.NodeSelector = task.Volume.Spec.NodeSelector
	open := func(prefix string, volume *v1alpha1.ECVolume) {
		pod.Containers[0].Args = append(pod.Containers[0].Args, ShardFlags(prefix, volume.Status.VolumeID, volume.Status.Addresses())...)
		MountKeys(pod, prefix, names.ClientSecret(volume.Name))
	}
	if task.Opens {
		open("", task.Volume)
	}
	if task.Source != nil {
		open("from-", task.Source)
	}
	if task.Store != "" {
		MountStore(pod, task.Store)
	}
	if task.Source != nil || task.Store != "" {
		memory += copyBytes
	}
	if err == nil {
		err = controllerutil.SetControllerReference(last.owner, job, r.Scheme(), controllerutil.WithBlockOwnerDeletion(false))
	}
	if err != nil {
		return job, err
	}
	return job, template.FitJob(ctx, r, r.Live, job, memory)
}

// Remove deletes a run's Job, if it has one.
func (r Runner) Remove(ctx context.Context, run Run) error {
	if run.job == nil {
		return nil
	}
	return client.IgnoreNotFound(r.Delete(ctx, run.job, client.Preconditions{UID: &run.job.UID}, client.PropagationPolicy(metav1.DeletePropagationBackground)))
}
