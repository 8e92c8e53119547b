package state

import (
	"context"

	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
)

// SourceOf returns the volume from which an ECSnapshot can be read, or else nil and the reason.
func SourceOf(ctx context.Context, reader client.Reader, namespace, name string) (*v1alpha1.ECVolume, State, error) {
	snapshot, err := Find[v1alpha1.ECSnapshot](ctx, reader, namespace, name)
	if snapshot == nil {
		return nil, Failed("ECSnapshot %s does not exist", name), err
	}
	if s := Of(snapshot.Status.Conditions); !s.IsReady() {
		return nil, State{s.Reason, Clip("ECSnapshot " + name + ": " + s.Message)}, nil
	}
	volume, err := Find[v1alpha1.ECVolume](ctx, reader, namespace, snapshot.Spec.Volume)
	if volume == nil || volume.Status.VolumeID != snapshot.Status.VolumeID {
		return nil, Failed("The volume of ECSnapshot %s is gone", name), err
	}
	return volume, State{}, nil
}

// VolumeOfSnapshot maps an ECSnapshot to its ECVolume.
func VolumeOfSnapshot(_ context.Context, snapshot client.Object) []ctrl.Request {
	return []ctrl.Request{{NamespacedName: volumeOf(snapshot)}}
}

// IndexSnapshots lets a cache select ECSnapshots by a field that holds their ECVolume's namespace/name.
func IndexSnapshots(ctx context.Context, indexer client.FieldIndexer, field string) error {
	return indexer.IndexField(ctx, &v1alpha1.ECSnapshot{}, field, func(snapshot client.Object) []string { return []string{volumeOf(snapshot).String()} })
}

func volumeOf(snapshot client.Object) client.ObjectKey {
	return client.ObjectKey{Namespace: snapshot.GetNamespace(), Name: snapshot.(*v1alpha1.ECSnapshot).Spec.Volume}
}

// SourceSnapshot names the ECSnapshot that a volume is copied from, or is "". That of a source volume is taken for it.
func SourceSnapshot(volume *v1alpha1.ECVolume) string {
	switch source := volume.Spec.Source; {
	case source == nil:
		return ""
	case source.Volume != "":
		return "clone-" + string(volume.UID)
	default:
		return source.Snapshot
	}
}
