package attachment

import (
	"time"

	"github.com/ecvolume/ecvolume/internal/kube/csi"
)

// An attachment's metadata, which the kubelet hands to the node plugin, goes round these states:
//
//	{}                nothing can be mounted; a pod is started
//	{generation: G}   engine G is ready, and only it is mounted from, through the one PV named beside it
//	{lost: G}         engine G has ended; the pods that may have mounted it have yet to be restarted
//
// Each is stored before it is acted on, so no restart of the operator can leave a pod on a dead disk.
const lostKey = "lost"

// minPodLife paces an engine that keeps failing.
const minPodLife = 10 * time.Second

type step string

const (
	wait             step = "wait"
	refuse           step = "refuse"
	adopt            step = "adopt"
	startPod         step = "start the pod"
	updatePod        step = "update the pod"
	markServing      step = "mark the engine as serving"
	markLost         step = "mark the engine as lost"
	restartConsumers step = "restart the consumers"
	backOff          step = "back off"
	stopPod          step = "stop the pod"
	stopForDetach    step = "stop the pod for good"
	killPod          step = "kill the pod"
	forgetPod        step = "forget the pod"
	detach           step = "detach from a deleted node"
	release          step = "release"
)

func decide(seen observed) step {
	metadata := seen.attachment.Status.AttachmentMetadata
	serving, deleted := metadata[csi.GenerationKey], seen.attachment.DeletionTimestamp != nil
	switch {
	case !seen.adopted() && deleted:
		return wait
	case !seen.adopted() && seen.obstacle() != "":
		return refuse
	case !seen.adopted():
		return adopt
	case deleted && seen.nodeIsLost():
		return decideDetach(seen)
	case seen.shardsAreGone() && seen.pod != nil:
		return killPod
	case deleted:
		return decideDetach(seen)
	case seen.node == nil:
		return detach
	case seen.shardsAreGone():
		return wait
	case serving != "" && (seen.engineEnded() || seen.pod.Annotations[generationAnnotation] != serving):
		return markLost
	case metadata[lostKey] != "":
		return restartConsumers
	case seen.pod == nil:
		return decideStart(seen)
	case seen.pod.DeletionTimestamp != nil:
		return wait
	case seen.engineEnded() && seen.now.Sub(seen.pod.CreationTimestamp.Time) < minPodLife:
		return backOff
	case seen.engineEnded():
		return stopPod
	case serving == "" && seen.engineIsReady(), serving != "" && !seen.namesOwner():
		return markServing
	}
	return updatePod
}

func decideStart(seen observed) step {
	switch {
	case seen.obstacle() != "":
		return refuse
	case seen.nodeIsLost() || seen.volume.Status.VolumeID == "" || csi.AwaitsCopy(seen.volume) || seen.awaitsRevert():
		return wait
	}
	return startPod
}

func decideDetach(seen observed) step {
	switch {
	case seen.pod == nil:
		return release
	case seen.nodeIsLost():
		// If its engine still runs, the next generation fences it.
		return forgetPod
	case seen.pod.DeletionTimestamp != nil:
		return wait
	}
	return stopForDetach
}
