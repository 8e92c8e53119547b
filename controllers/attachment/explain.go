package attachment

import (
	"context"
	"fmt"
	"time"

	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/controllers/waits"
	"github.com/ecvolume/ecvolume/internal/kube/csi"
)

// whyWaiting says why there is no engine to mount from yet, where no attach error does. It is empty if there is one.
func whyWaiting(next step, seen observed) []waits.Wait {
	serving := seen.attachment.Status.AttachmentMetadata[csi.GenerationKey] != ""
	if next != wait && next != updateEngine || serving || seen.attachment.DeletionTimestamp != nil {
		return nil
	}
	engine := seen.engine()
	switch {
	case seen.shardsAreGone():
		return []waits.Wait{{Reason: "NamespaceDeleted", Message: fmt.Sprintf("Namespace %s is being deleted, and the volume's shards with it", seen.namespace.Name)}}
	case seen.nodeIsLost():
		return []waits.Wait{{Reason: "NodeNotReady", Message: fmt.Sprintf("The volume is attached once node %s is ready and in service", seen.attachment.Spec.NodeName)}}
	case engine != nil && seen.pod == nil && seen.keeper == nil:
		return []waits.Wait{{Reason: "NoEnginesPod", Message: fmt.Sprintf(
			"The volume is attached once a pod of the DaemonSet ecvolume-engines runs on node %s", seen.attachment.Spec.NodeName)}}
	case engine != nil && engine.stopping:
		return attaching("The volume is attached once its last engine on node %s has stopped", seen.attachment.Spec.NodeName)
	}
	// A replacement shard that has no disk yet keeps nothing from opening.
	if seen.volume != nil {
		conditions := []string{v1alpha1.ConditionReady, v1alpha1.ConditionResponsive}
		if seen.volume.Status.VolumeID == "" || len(waits.Of(seen.volume, conditions...)) > 0 {
			if found := waits.Of(seen.volume, append([]string{v1alpha1.ConditionProvisioned}, conditions...)...); len(found) > 0 {
				return found
			}
		}
	}
	if engine == nil && seen.awaitsRevert() {
		return attaching("The volume is attached once ECVolume %s has been reverted", client.ObjectKeyFromObject(seen.volume).String())
	}
	if engine == nil {
		return attaching("The volume is attached once the shards of ECVolume %s are formatted", client.ObjectKeyFromObject(seen.volume).String())
	}
	return attaching("The volume's engine is starting. If this lasts, the log of the pod of ecvolume-engines on node %s says why", seen.attachment.Spec.NodeName)
}

func attaching(format, object string) []waits.Wait {
	return []waits.Wait{{Reason: "Attaching", Message: fmt.Sprintf(format, object), Routine: true}}
}

// explain tells the waiting pods directly. An attach error would reach them too, but Kubernetes answers one by looking
// at the attachment less and less often, and so would notice the end of the wait up to two minutes late.
func (r *reconciler) explain(ctx context.Context, next step, seen observed) (again time.Duration, _ error) {
	key, why := client.ObjectKeyFromObject(seen.attachment), whyWaiting(next, seen)
	if len(why) == 0 {
		r.announcer.Forget(key)
		return 0, nil
	}
	if seen.attachment.Status.AttachError != nil && seen.engine() == nil {
		// Kubernetes would go on repeating an obstacle that has gone.
		if err := r.reportError(ctx, seen.attachment, why[0].Message); err != nil {
			return 0, err
		}
	}
	var cause client.Object = seen.attachment
	if seen.volume != nil {
		cause = seen.volume
	}
	return r.announcer.Announce(key, cause, func() (notices []waits.Notice, _ error) {
		pods, err := r.consumers(ctx, seen, seen.Owner)
		for i := range pods {
			notices = append(notices, waits.Notice{To: &pods[i], Waits: why})
		}
		return notices, err
	})
}
