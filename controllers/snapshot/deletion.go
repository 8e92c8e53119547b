package snapshot

import (
	"cmp"
	"context"

	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/controllers/state"
	"github.com/ecvolume/ecvolume/internal/kube/csi"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

// needs is what a deletion has to ask the API server, since it may be very new.
type needs struct {
	namespaceGoes bool
	// users has, by a snapshot's name, a copy or a backup that has yet to read it.
	users map[string]string
}

func findNeeds(ctx context.Context, live client.Reader, namespace string) (n needs, err error) {
	var (
		volumes v1alpha1.ECVolumeList
		backups v1alpha1.ECBackupList
	)
	n.namespaceGoes, err = state.NamespaceGoes(ctx, live, namespace)
	err = cmp.Or(err, live.List(ctx, &volumes, client.InNamespace(namespace)), live.List(ctx, &backups, client.InNamespace(namespace)))
	n.users = map[string]string{}
	for i := range volumes.Items {
		if v := &volumes.Items[i]; csi.AwaitsCopy(v) && v.DeletionTimestamp == nil {
			n.users[state.SourceSnapshot(v)] = "ECVolume " + v.Name
		}
	}
	for i := range backups.Items {
		if b := &backups.Items[i]; b.Status.CompletionTime == nil && b.DeletionTimestamp == nil {
			n.users[b.Spec.Snapshot] = "ECBackup " + b.Name
		}
	}
	return n, err
}

// A deletion is that of one ECSnapshot.
type deletion struct {
	subject
	needs func() (needs, error)
	// lastToGo is set if all of the volume's ECSnapshots are being deleted.
	lastToGo bool
}

func (s deletion) carryOut(ctx context.Context) error {
	if !controllerutil.ContainsFinalizer(s.snapshot, finalizer) {
		return nil
	}
	needed, err := s.needs()
	if err != nil {
		return err
	}
	if !needed.namespaceGoes {
		switch now, gone, err := s.takeOffShards(ctx, needed.users[s.snapshot.Name]); {
		case err != nil:
			return err
		case !gone:
			s.waits = true
			return s.report(ctx, s.snapshot.DeepCopy(), now)
		}
	}
	return state.PatchFinalizer(ctx, s, s.snapshot, controllerutil.RemoveFinalizer, finalizer)
}

func (s deletion) takeOffShards(ctx context.Context, user string) (now state.State, gone bool, err error) {
	if s.hasNoShards() {
		// A volume that was applied a moment ago may have taken over the shards.
		volume, err := state.Find[v1alpha1.ECVolume](ctx, s.Live, s.snapshot.Namespace, s.snapshot.Spec.Volume)
		return state.Pending("It is being deleted"), err == nil && (volume == nil) == (s.volume == nil), err
	}
	if user != "" && s.snapshot.Status.CreationTime != nil {
		now = s.health(&s.snapshot.Status)
		now.Message += ". It is deleted once " + user + " no longer needs it"
		return now, false, nil
	}
	if s.goesWithVolume() {
		return now, true, nil
	}
	_, now, err = s.make(ctx, s.change(remove))
	return now, now.IsReady(), err
}

// hasNoShards reports whether no running shard can have the snapshot.
func (s deletion) hasNoShards() bool {
	volume, id := s.volume, s.snapshot.Status.VolumeID
	if volume == nil || volume.DeletionTimestamp != nil && !controllerutil.ContainsFinalizer(volume, names.InUseFinalizer) {
		return true
	}
	if id == "" {
		return volume.Status.VolumeID == "" || csi.AwaitsCopy(volume)
	}
	return volume.Status.VolumeID != "" && volume.Status.VolumeID != id
}

// goesWithVolume leaves the snapshot to the policy of a volume that is being deleted: it is retained with the shards, or
// destroyed with them, which needs no Job and no healthy shard.
func (s deletion) goesWithVolume() bool {
	return s.volume.DeletionTimestamp != nil && (s.lastToGo || s.volume.Spec.DeletionPolicy == v1alpha1.DeletionPolicyRetain)
}
