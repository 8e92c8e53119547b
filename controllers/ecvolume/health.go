package ecvolume

import (
	"context"
	"fmt"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	ctrl "sigs.k8s.io/controller-runtime"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/controllers/ecvolume/decide"
	"github.com/ecvolume/ecvolume/controllers/state"
	"github.com/ecvolume/ecvolume/controllers/workload"
	"github.com/ecvolume/ecvolume/internal/base/pki"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/internal/engine/volume"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

// health asks the shards how they are.
type health struct{ *scope }

// question returns what to ask the shards, as they were observed.
func (h health) question(keys pki.KeyPair) question {
	v := h.observed
	q := question{Volume: h.id, Keys: keys, Addresses: v.Addresses()}
	var stamp strings.Builder
	started := true
	for i, shard := range v.Shards {
		started = started && shard.Primary() != nil && q.Addresses[i] != "" && shard.Primary().Pod.State == decide.PodRunning
		if candidate := shard.Candidate(); candidate != nil && candidate != shard.Primary() && candidate.Pod.Address != "" {
			if q.WithCandidates == nil {
				q.WithCandidates = slices.Clone(q.Addresses)
			}
			q.WithCandidates[i] = candidate.Pod.Address
		}
	}
	if !v.Formatted && !started {
		return question{Volume: h.id, Keys: keys, Addresses: make([]string, len(v.Shards))}
	}
	for disk := range h.observed.Disks {
		if disk.Pod.Address != "" && (disk.Node.Gone || !disk.Node.DownSince.IsZero()) {
			q.Doubtful = append(q.Doubtful, disk.Pod.Address)
		}
		if pod := h.podOf(disk.Name); pod != nil && disk.Pod.Address != "" {
			fmt.Fprintln(&stamp, pod.UID, disk.Pod.State, disk.Admitted, disk.Claim)
			for _, container := range pod.Status.ContainerStatuses {
				fmt.Fprintln(&stamp, container.RestartCount)
			}
		}
	}
	if job := h.job(repairJobs); job != nil {
		fmt.Fprintln(&stamp, job.UID, v.Repair == nil)
	}
	fmt.Fprintln(&stamp, h.changesToManifest())
	q.Stamp = stamp.String()

	if !v.Formatted {
		q.Format = &shardset.FormatOptions{K: v.K, T: int(h.volume.Spec.T), Capacity: v.Room, SparePercent: v.SparePercent, MinWriteShards: v.W}
	}
	return q
}

// changesToManifest identifies the snapshots and copies that are done, so that the shards are asked after each.
func (h health) changesToManifest() (ended []string) {
	for i := range h.jobs.Items {
		if job := &h.jobs.Items[i]; slices.Contains([]string{names.SnapshotComponent, names.CopyComponent}, job.Labels[names.ComponentLabel]) && workload.JobEnd(job) != nil {
			ended = append(ended, string(job.UID))
		}
	}
	for i := range h.snapshots.Items {
		if snapshot := &h.snapshots.Items[i]; snapshot.Status.CreationTime != nil {
			ended = append(ended, string(snapshot.UID))
		}
	}
	slices.Sort(ended)
	return ended
}

// hear adds the shards' answer, if there is one yet, to what was observed.
func (h health) hear(ctx context.Context, a *answer) {
	if a == nil {
		return
	}
	v, log := h.observed, ctrl.LoggerFrom(ctx)
	v.Surveyed = true
	if a.err != nil {
		h.api.failure = decide.Obstacle{Reason: "FormatFailed", Message: state.Clip(a.err.Error())}
	}
	v.JustFormatted = a.formatted
	v.Formatted = v.Formatted || a.formatted
	if v.Formatted && h.report.status.VolumeID == "" && h.id.String() != string(h.volume.UID) {
		h.report.announce(nil, corev1.EventTypeNormal, "Adopted", fmt.Sprintf("Took over the retained PVCs of volume %s", h.id))
	}
	if a.health.N != 0 && v.Formatted {
		// Retained shards keep what they were formatted with, whatever the new manifest says.
		v.W, v.SparePercent = a.health.MinWriteShards, a.health.SparePercent
		if v.Room == 0 || a.health.Capacity >= v.Room+shardset.PageSize {
			v.Room = a.health.Capacity
		}
		v.Snapshots, v.Origin = nil, a.health.Origin
		for _, snapshot := range a.health.Tree.Snapshots() {
			v.Snapshots = append(v.Snapshots, snapshot.Name)
		}
		h.report.status.AttachmentGeneration = max(h.report.status.AttachmentGeneration, int64(a.health.Generation))
	}
	v.DiskBytes, v.ShardBytes = diskBytes(v, max(v.Capacity, v.Room)), volume.ShardBytes(v.Room, v.K, v.SparePercent)

	for i, shard := range v.Shards {
		if disk := shard.Primary(); disk != nil && i < len(a.health.Shards) {
			disk.Health = a.health.Shards[i]
			wasHealthy := i < len(h.report.status.Shards) && h.report.status.Shards[i].State == v1alpha1.ShardHealthy
			if wasHealthy && !disk.Healthy() && disk.Health.Problem != "" {
				log.Info("A shard has a problem", "shard", disk.Name, "problem", disk.Health.Problem)
			}
		}
		if disk := shard.Candidate(); disk != nil && disk != shard.Primary() && disk.Pod.Address != "" && i < len(a.withCandidates.Shards) {
			disk.Health = a.withCandidates.Shards[i]
		}
	}
}
