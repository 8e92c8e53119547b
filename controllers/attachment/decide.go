package attachment

import (
	"time"

	"github.com/ecvolume/ecvolume/internal/kube/csi"
)

// An attachment's metadata, which the kubelet hands to the node plugin, goes round these states:
//
//	{}                nothing can be mounted; an engine is started
//	{generation: G}   engine G is ready, and only it is mounted from, through the one PV named beside it
//	{lost: G}         engine G has ended; the pods that may have mounted it have yet to be restarted
//
// Each is stored before it is acted on, so no restart of the operator can leave a pod on a dead disk.
const lostKey = "lost"

// minEngineLife paces an engine that keeps failing.
const minEngineLife = 10 * time.Second

type step string

const (
	wait             step = "wait"
	refuse           step = "refuse"
	adopt            step = "adopt"
	startEngine      step = "start an engine"
	updateEngine     step = "update the engine"
	markServing      step = "mark the engine as serving"
	markLost         step = "mark the engine as lost"
	restartConsumers step = "restart the consumers"
	backOff          step = "back off"
	stopEngine       step = "stop the engine"
	stopForDetach    step = "stop the engine for good"
	killEngine       step = "kill the engine"
	forgetEngine     step = "forget the engine"
	detach           step = "detach from a deleted node"
	release          step = "release"
)

func decide(seen observed) step {
	metadata, engine := seen.attachment.Status.AttachmentMetadata, seen.engine()
	serving, deleted := metadata[csi.GenerationKey], seen.attachment.DeletionTimestamp != nil
	switch {
	case !seen.adopted() && deleted:
		return wait
	case !seen.adopted() && seen.obstacle() != "":
		return refuse
	case !seen.adopted():
		return adopt
	case deleted && seen.nodeIsLost():
		return decideDetach(seen, engine)
	case engine != nil && engine.gone:
		return forgetEngine
	case seen.shardsAreGone() && engine != nil:
		return killEngine
	case deleted:
		return decideDetach(seen, engine)
	case seen.node == nil:
		return detach
	case seen.shardsAreGone():
		return wait
	case serving != "" && (engine == nil || engine.ended != "" || engine.stopping || engine.generation != serving):
		return markLost
	case metadata[lostKey] != "":
		return restartConsumers
	case engine == nil:
		return decideStart(seen)
	case engine.stopping:
		return wait
	case engine.ended != "" && seen.now.Sub(engine.started) < minEngineLife:
		return backOff
	case engine.ended != "":
		return stopEngine
	case serving == "" && engine.ready, serving != "" && !seen.namesOwner():
		return markServing
	}
	return updateEngine
}

func decideStart(seen observed) step {
	switch {
	case seen.obstacle() != "":
		return refuse
	case seen.nodeIsLost() || seen.volume.Status.VolumeID == "" || csi.AwaitsCopy(seen.volume) || seen.awaitsRevert():
		return wait
	}
	return startEngine
}

func decideDetach(seen observed, engine *engineState) step {
	switch {
	case engine == nil:
		return release
	case seen.nodeIsLost():
		// If it still runs, the next generation fences it.
		return forgetEngine
	case engine.stopping:
		return wait
	}
	return stopForDetach
}
