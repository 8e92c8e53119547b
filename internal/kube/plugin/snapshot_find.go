package plugin

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/spf13/cobra"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/base/pause"
	"github.com/ecvolume/ecvolume/internal/kube/csi"
)

func newSnapshot(volume *v1alpha1.ECVolume, name string) *v1alpha1.ECSnapshot {
	return &v1alpha1.ECSnapshot{ObjectMeta: metav1.ObjectMeta{Namespace: volume.Namespace, Name: name}, Spec: v1alpha1.ECSnapshotSpec{Volume: volume.Name}}
}

// snapshotsOf has one without a UID for each that only the shards have, as after the loss of the control plane.
func (c *cluster) snapshotsOf(ctx context.Context, volume *v1alpha1.ECVolume) ([]v1alpha1.ECSnapshot, error) {
	var list v1alpha1.ECSnapshotList
	if err := c.List(ctx, &list, client.InNamespace(volume.Namespace)); err != nil {
		return nil, err
	}
	snapshots := slices.DeleteFunc(list.Items, func(s v1alpha1.ECSnapshot) bool { return s.Spec.Volume != volume.Name })
	for _, name := range volume.Status.Snapshots {
		if !slices.ContainsFunc(snapshots, func(s v1alpha1.ECSnapshot) bool { return s.Name == name }) {
			snapshots = append(snapshots, *newSnapshot(volume, name))
		}
	}
	place := func(s v1alpha1.ECSnapshot) uint { return uint(slices.Index(volume.Status.Snapshots, s.Name)) } // the unlisted come last
	slices.SortStableFunc(snapshots, func(a, b v1alpha1.ECSnapshot) int { return cmp.Compare(place(a), place(b)) })
	return snapshots, nil
}

// snapshotOf finds one by its own name, or else by its VolumeSnapshot's.
func (c *cluster) snapshotOf(ctx context.Context, volume *v1alpha1.ECVolume, name string) (*v1alpha1.ECSnapshot, error) {
	snapshots, err := c.snapshotsOf(ctx, volume)
	if err != nil {
		return nil, err
	}
	if i := slices.IndexFunc(snapshots, func(s v1alpha1.ECSnapshot) bool { return s.Name == name }); i >= 0 {
		return &snapshots[i], nil
	}
	switch snapshots = slices.DeleteFunc(snapshots, func(s v1alpha1.ECSnapshot) bool {
		return name == "" || s.Annotations[csi.VolumeSnapshotAnnotation] != name
	}); len(snapshots) {
	case 0:
		return nil, fmt.Errorf("volume %s has no snapshot %q", volume.Name, name)
	case 1:
		return &snapshots[0], nil
	}
	return nil, fmt.Errorf("several VolumeSnapshots have been named %s: give the ECSnapshot's name, which 'kubectl ecvolume snapshot list' shows", name)
}

// objectOf is snapshotOf for those who need the ECSnapshot to exist.
func (c *cluster) objectOf(cmd *cobra.Command, volume *v1alpha1.ECVolume, name string) (*v1alpha1.ECSnapshot, error) {
	snapshot, err := c.snapshotOf(cmd.Context(), volume, name)
	if err != nil || snapshot.UID != "" {
		return snapshot, err
	}
	if err := c.Create(cmd.Context(), snapshot); err != nil {
		return nil, err
	}
	// Until the operator has seen it, deleting it would leave the snapshot.
	for len(snapshot.Finalizers) == 0 && err == nil {
		if err = pause.For(cmd.Context(), pollInterval/4); err == nil {
			err = c.Get(cmd.Context(), client.ObjectKeyFromObject(snapshot), snapshot)
		}
	}
	return snapshot, err
}
