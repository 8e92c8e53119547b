package ecvolume

import (
	"cmp"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/controllers/ecvolume/decide"
	"github.com/ecvolume/ecvolume/controllers/state"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/internal/kube/csi"
)

// declared is what an ECVolume itself says about its volume.
func declared(volume *v1alpha1.ECVolume, now time.Time) decide.Volume {
	spec, status := &volume.Spec, &volume.Status
	v := decide.Volume{
		Now:           now,
		K:             int(spec.K),
		W:             cmp.Or(int(status.MinWriteShards), minWriteShards(spec)),
		SparePercent:  int(spec.SparePercent),
		Shards:        make([]decide.Shard, spec.Shards()),
		Formatted:     status.VolumeID != "",
		Deleting:      volume.DeletionTimestamp != nil,
		MaxPerDomain:  int(spec.MaxShardsPerDomain),
		GracePeriod:   duration(spec.Repair.NodeLossGracePeriod),
		ReadableSince: now,
		Capacity:      spec.Capacity.Value(),
		Created:       volume.CreationTimestamp.Time,
		ScrubRequest:  state.Clip(volume.Annotations[v1alpha1.ScrubAnnotation]),
		Snapshots:     status.Snapshots,
		AwaitsCopy:    csi.AwaitsCopy(volume),
		ScrubInterval: duration(spec.Scrub.Interval),
	}
	if readable := meta.FindStatusCondition(status.Conditions, v1alpha1.ConditionReadable); readable != nil && readable.Status == metav1.ConditionTrue {
		v.ReadableSince = readable.LastTransitionTime.Time
	}
	return v
}

func minWriteShards(spec *v1alpha1.ECVolumeSpec) int {
	return cmp.Or(int(spec.MinWriteShards), shardset.DefaultMinWriteShards(spec.Shards(), int(spec.K), int(spec.MaxShardsPerDomain)))
}

func duration(d *metav1.Duration) time.Duration {
	if d == nil {
		return 0
	}
	return d.Duration
}
