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
	"github.com/ecvolume/ecvolume/internal/base/pki"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/internal/engine/volume"
)

// question returns what to ask the shards, as they were observed.
func (p *pass) question(keys pki.KeyPair) question {
	v := &p.observed
	q := question{Volume: p.id, Keys: keys, Addresses: v.Addresses()}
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
		return question{Volume: p.id, Keys: keys, Addresses: make([]string, len(v.Shards))}
	}
	for disk := range p.disks {
		if disk.Pod.Address != "" && (disk.Node.Gone || !disk.Node.DownSince.IsZero()) {
			q.Doubtful = append(q.Doubtful, disk.Pod.Address)
		}
		if pod := p.podOf(disk.Name); pod != nil && disk.Pod.Address != "" {
			fmt.Fprintln(&stamp, pod.UID, disk.Pod.State, disk.Admitted, disk.Claim)
			for _, container := range pod.Status.ContainerStatuses {
				fmt.Fprintln(&stamp, container.RestartCount)
			}
		}
	}
	if job := p.job(repairJobs); job != nil {
		fmt.Fprintln(&stamp, job.UID, v.Repair == nil)
	}
	q.Stamp = stamp.String()

	if !v.Formatted {
		q.Format = &shardset.FormatOptions{K: v.K, T: int(p.volume.Spec.T), Capacity: v.Room, SparePercent: p.sparePercent, MinWriteShards: v.W}
	}
	return q
}

// hear adds the shards' answer, if there is one yet, to what was observed.
func (p *pass) hear(ctx context.Context, a *answer) {
	if a == nil {
		return
	}
	v, log := &p.observed, ctrl.LoggerFrom(ctx)
	v.Surveyed = true
	if a.err != nil {
		p.outcome.Failure = decide.Obstacle{Reason: "FormatFailed", Message: clip(a.err.Error())}
	}
	p.justFormatted = a.formatted
	v.Formatted = v.Formatted || a.formatted
	if v.Formatted && p.status.VolumeID == "" && p.id.String() != string(p.volume.UID) {
		p.announce(nil, corev1.EventTypeNormal, "Adopted", fmt.Sprintf("Took over the retained PVCs of volume %s", p.id))
	}
	if a.health.N != 0 && v.Formatted {
		// Retained shards keep what they were formatted with, whatever the new manifest says.
		v.W, p.sparePercent = a.health.MinWriteShards, a.health.SparePercent
		if v.Room == 0 || a.health.Capacity >= v.Room+pageSize {
			v.Room = a.health.Capacity
		}
		p.status.AttachmentGeneration = max(p.status.AttachmentGeneration, int64(a.health.Generation))
	}
	v.DiskBytes, v.ShardBytes = p.diskBytes(v.Capacity), volume.ShardBytes(v.Room, v.K, p.sparePercent)

	for i, shard := range v.Shards {
		if disk := shard.Primary(); disk != nil && i < len(a.health.Shards) {
			disk.Health = a.health.Shards[i]
			wasHealthy := i < len(p.status.Shards) && p.status.Shards[i].State == v1alpha1.ShardHealthy
			if wasHealthy && !disk.Healthy() && disk.Health.Problem != "" {
				log.Info("A shard has a problem", "shard", disk.Name, "problem", disk.Health.Problem)
			}
		}
		if disk := shard.Candidate(); disk != nil && disk != shard.Primary() && disk.Pod.Address != "" && i < len(a.withCandidates.Shards) {
			disk.Health = a.withCandidates.Shards[i]
		}
	}
}

// pageSize is what the shards round a capacity up to.
const pageSize = 4096
