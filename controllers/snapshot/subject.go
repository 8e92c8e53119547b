package snapshot

import (
	"context"
	"slices"

	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/controllers/state"
	"github.com/ecvolume/ecvolume/internal/engine/lineage"
)

// finalizer comes before any attempt to take the snapshot, and goes once a writer has said that there is none.
const finalizer = "ecvolume.io/snapshot"

// A subject is one ECSnapshot in a pass.
type subject struct {
	*writer
	snapshot *v1alpha1.ECSnapshot
}

func (s subject) change(v verb) change { return change{v, s.snapshot.Name, string(s.snapshot.UID)} }

func (s subject) report(ctx context.Context, after *v1alpha1.ECSnapshot, now state.State) error {
	return s.reporter.Report(ctx, s.snapshot, after, &after.Status.Conditions, now)
}

// keep takes the snapshot once, and from then on says whether it can be read.
func (s subject) keep(ctx context.Context) error {
	if err := state.PatchFinalizer(ctx, s, s.snapshot, controllerutil.AddFinalizer, finalizer); err != nil {
		return err
	}
	after := s.snapshot.DeepCopy()
	if s.volume != nil && after.Status.CreationTime == nil {
		switch now, err := s.take(ctx, &after.Status); {
		case err != nil:
			return err
		case !now.IsReady():
			return s.report(ctx, after, now)
		}
	}
	return s.report(ctx, after, s.health(&after.Status))
}

func (s subject) take(ctx context.Context, status *v1alpha1.ECSnapshotStatus) (state.State, error) {
	if listed := s.volume.Status.Snapshots; len(listed) >= lineage.MaxSnapshots && !slices.Contains(listed, s.snapshot.Name) {
		s.ahead = new(state.Failed("A volume has at most %d snapshots, so delete one to take %s", lineage.MaxSnapshots, s.snapshot.Name))
		return *s.ahead, nil
	}
	taken, now, err := s.make(ctx, s.change(create))
	if err != nil || !now.IsReady() {
		return now, err
	}
	status.CreationTime, status.VolumeID = new(metav1.NewTime(taken.Created)), s.volume.Status.VolumeID
	// The engine rounds up to a page, and Kubernetes would then refuse a PVC of the source's size.
	if status.Capacity = resource.NewQuantity(taken.CapacityBytes, resource.BinarySI); s.volume.Status.Capacity != nil && s.volume.Status.Capacity.Cmp(*status.Capacity) < 0 {
		status.Capacity = s.volume.Status.Capacity
	}
	return now, nil
}

func (s subject) health(status *v1alpha1.ECSnapshotStatus) state.State {
	if s.volume == nil {
		return state.Failed("ECVolume %s does not exist", s.snapshot.Spec.Volume)
	}
	if now, blocked := state.Obstacle(s.volume, v1alpha1.ConditionReadable); blocked {
		return now
	}
	switch {
	case s.volume.Status.VolumeID != status.VolumeID:
		return state.Failed("It is of an earlier ECVolume %s, whose shards had the id %s", s.volume.Name, status.VolumeID)
	case slices.Contains(s.volume.Status.Snapshots, s.snapshot.Name):
		return state.Ready("The snapshot is on the shards of ECVolume %s", s.volume.Name)
	case state.Of(status.Conditions).IsReady() || state.Of(status.Conditions) == unlisted:
		return unlisted
	}
	return state.Pending("It was taken, and the shards have yet to list it")
}

var unlisted = state.Failed("The shards no longer list it")
