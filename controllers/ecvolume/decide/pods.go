package decide

import (
	"slices"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

// moveAfter is the most that a disk that can move waits for its node. Moving copies nothing, so little is lost by haste.
const moveAfter = time.Minute

func (v *Volume) planPods(plan *Plan) {
	for _, shard := range v.Shards {
		for _, disk := range []*Disk{shard.Serving(), shard.Candidate()} {
			// No pod can start on a deleted or lost claim, and the one it has is all that holds on to its data.
			if disk == nil || disk.Claim == ClaimDeleted || disk.Claim == ClaimLost ||
				slices.ContainsFunc(plan.Remove, func(r Removal) bool { return r.Disk == disk }) {
				continue
			}
			switch pod := disk.Pod; {
			case v.leavesNode(disk):
				plan.Abandon = append(plan.Abandon, disk)
			case pod.State == PodAbsent && (!disk.Node.Gone || disk.Movable && disk.Admitted):
				plan.StartPods = append(plan.StartPods, disk)
			case pod.State == PodEnded,
				pod.State == PodUnschedulable && (pod.Outdated || pod.Misplaced),
				pod.State == PodStarting && pod.Outdated && v.Surveyed && !disk.voter() && disk.Node.up() && !disk.Node.Cordoned:
				plan.StopPods = append(plan.StopPods, disk)
			}
		}
	}
}

// leavesNode reports whether a disk should be taken from its node. Only Kubernetes' detaching, and not the deletion of
// the pod, lets another node have it, so two pods never serve one disk.
func (v *Volume) leavesNode(disk *Disk) bool {
	onNode := disk.Pod.State >= PodStarting
	return v.Surveyed && disk.Movable && disk.Admitted && disk.Claim == ClaimBound && onNode && disk.Health.State == shardset.Unreachable &&
		(disk.Node.Gone || disk.Refuge && v.Now.Sub(disk.Node.DownSince) >= min(v.GracePeriod, moveAfter))
}

// planRoll restarts one outdated pod, and only with all the others healthy: the next waits until this one has caught up.
func (v *Volume) planRoll(plan *Plan) {
	if !v.Settled() || v.Scrub != nil {
		return
	}
	var next *Disk
	for _, shard := range v.Shards {
		disk := shard.Serving()
		if !disk.Ready() || !disk.Node.up() {
			return
		}
		// A pod would not get back onto a cordoned node.
		if next == nil && disk.Pod.Outdated && !disk.Node.Cordoned {
			next = disk
		}
	}
	plan.Roll = next
}
