package attachment

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/kube/csi"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

// observed is all that a decision rests on. What does not exist is nil.
type observed struct {
	attachment *storagev1.VolumeAttachment
	// pv is the one that the attachment names. Kubernetes has one attachment for a handle on a node, and names the PV of
	// the first pod there, so this may be a copy while the owner's pod waits too.
	pv *corev1.PersistentVolume
	csi.Ownership
	// onlyForCopy is set if pv is a copy, and the owner has no pod on the node.
	onlyForCopy bool
	volume      *v1alpha1.ECVolume
	namespace   *corev1.Namespace
	node        *corev1.Node
	// An engine is either that of an attachment pod, or that of a record and the node's keeper.
	pod    *corev1.Pod
	record *record
	keeper *keeper
	now    time.Time
}

func (r *reconciler) observe(ctx context.Context, attachment *storagev1.VolumeAttachment) (seen observed, err error) {
	seen = observed{attachment: attachment, record: recordOf(attachment), now: time.Now()}
	if name := attachment.Spec.Source.PersistentVolumeName; name != nil {
		if seen.pv, err = find[corev1.PersistentVolume](ctx, r, client.ObjectKey{Name: *name}); err != nil {
			return seen, err
		}
	}
	key, ok := VolumeOf(attachment)
	if !ok && seen.pv != nil {
		key, ok = csi.VolumeOf(seen.pv)
	}
	if ok {
		if seen.volume, err = find[v1alpha1.ECVolume](ctx, r, key); err != nil {
			return seen, err
		}
		if seen.namespace, err = find[corev1.Namespace](ctx, r, client.ObjectKey{Name: key.Namespace}); err != nil {
			return seen, err
		}
	}
	if err := r.observeOwnership(ctx, &seen); err != nil {
		return seen, err
	}
	// A Node's absence detaches the volume, so the cache's word for it is not enough.
	nodeKey := client.ObjectKey{Name: attachment.Spec.NodeName}
	if seen.node, err = find[corev1.Node](ctx, r, nodeKey); err == nil && seen.node == nil {
		seen.node, err = find[corev1.Node](ctx, r.live, nodeKey)
	}
	if err != nil {
		return seen, err
	}
	// Orders that the cache has yet to show must not be taken for none when the attachment is released.
	var reader client.Reader = r
	if attachment.DeletionTimestamp != nil {
		reader = r.live
	}
	if seen.keeper, err = findKeeper(ctx, reader, r.Namespace, attachment.Spec.NodeName); err != nil {
		return seen, err
	}
	if seen.record.outdates(seen.keeper) {
		seen.keeper = nil
	}
	seen.pod, err = find[corev1.Pod](ctx, r, client.ObjectKey{Namespace: r.Namespace, Name: podName(attachment)})
	return seen, err
}

func (r *reconciler) observeOwnership(ctx context.Context, seen *observed) error {
	if seen.volume == nil {
		seen.Owner = seen.pv
		return nil
	}
	pvs, err := r.pvs(ctx, client.ObjectKeyFromObject(seen.volume))
	if err != nil {
		return err
	}
	seen.Ownership = csi.OwnershipOf(seen.volume, pvs)
	if seen.pv = cmp.Or(seen.pv, seen.Owner); seen.pv == nil || seen.Owner != nil && seen.Owner.Name == seen.pv.Name {
		return nil
	}
	pods, err := r.consumers(ctx, *seen, seen.Owner)
	seen.onlyForCopy = len(pods) == 0
	return err
}

func find[T any, P interface {
	*T
	client.Object
}](ctx context.Context, reader client.Reader, key client.ObjectKey) (P, error) {
	object := P(new(T))
	if err := reader.Get(ctx, key, object); err != nil {
		return nil, client.IgnoreNotFound(err)
	}
	return object, nil
}

// obstacle says why no engine can be started, if a person has to change something first.
func (o observed) obstacle() string {
	if o.pv == nil {
		return "the VolumeAttachment names no PV that exists"
	}
	key, ok := csi.VolumeOf(o.pv)
	switch {
	case !ok:
		return "the PV's volumeHandle must be the namespace/name of an ECVolume"
	case slices.Contains(o.pv.Spec.AccessModes, corev1.ReadWriteMany) || slices.Contains(o.pv.Spec.AccessModes, corev1.ReadOnlyMany):
		return "a volume is attached to one node at a time: use ReadWriteOnce or ReadWriteOncePod"
	case o.onlyForCopy:
		return o.Refusal()
	case !o.adopted():
		return ""
	case o.volume == nil:
		return fmt.Sprintf("ECVolume %s does not exist", key)
	case o.volume.DeletionTimestamp != nil && !controllerutil.ContainsFinalizer(o.volume, names.InUseFinalizer):
		return fmt.Sprintf("ECVolume %s is being deleted", key)
	}
	return ""
}

func (o observed) awaitsRevert() bool {
	return o.volume != nil && metav1.HasAnnotation(o.volume.ObjectMeta, v1alpha1.RevertAnnotation)
}

func (o observed) adopted() bool { return controllerutil.ContainsFinalizer(o.attachment, finalizer) }

// namesOwner says whether the node plugin is told the owner. An attachment of the first release names none.
func (o observed) namesOwner() bool {
	return o.Owner == nil || o.attachment.Status.AttachmentMetadata[csi.OwnerKey] == o.Owner.Name
}

// shardsAreGone says whether an engine would wait for ever. Deleting a namespace removes its pods, shards included.
func (o observed) shardsAreGone() bool {
	return o.namespace != nil && o.namespace.DeletionTimestamp != nil
}

// nodeIsLost says whether the kubelet cannot be counted on to start or stop a pod.
func (o observed) nodeIsLost() bool {
	if o.node == nil {
		return true
	}
	outOfService := slices.ContainsFunc(o.node.Spec.Taints, func(t corev1.Taint) bool { return t.Key == corev1.TaintNodeOutOfService })
	notReady := slices.ContainsFunc(o.node.Status.Conditions, func(c corev1.NodeCondition) bool {
		return c.Type == corev1.NodeReady && c.Status != corev1.ConditionTrue
	})
	return outOfService || notReady
}

// An engineState is what is known of an attachment's engine.
type engineState struct {
	generation string
	started    time.Time
	// ready means that it has had a disk. ended says why it serves no more.
	ready bool
	ended string
	// stopping means that it has been told to. gone means that nothing is left of it but the record.
	stopping, gone bool
}

func (e *engineState) serves() bool { return e != nil && e.ready && e.ended == "" && !e.stopping }

// engine is nil if there is none. Without a keeper's word, it is as the attachment last said.
func (o observed) engine() *engineState {
	if o.pod != nil {
		return stateOfPod(o.pod)
	}
	if o.record == nil {
		return nil
	}
	served := len(o.attachment.Status.AttachmentMetadata) > 0
	state := &engineState{generation: fmt.Sprint(o.record.Generation), started: o.record.Started.Time, ready: served, stopping: o.record.Fate != running}
	if o.keeper == nil {
		state.gone = state.stopping && !o.attachment.Status.Attached
		return state
	}
	id := o.record.id(o.attachment)
	if reported := o.keeper.report.Find(id); reported != nil {
		state.ready, state.ended = reported.Ready, reported.Ended
	} else if served {
		state.ended = "its node has restarted"
	}
	state.gone = state.stopping && o.keeper.lacks(id)
	return state
}
