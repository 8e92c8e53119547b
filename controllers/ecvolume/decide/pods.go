package decide

import "slices"

func (v *Volume) planPods(plan *Plan) {
	for _, shard := range v.Shards {
		for _, disk := range []*Disk{shard.Serving(), shard.Candidate()} {
			// No pod can start on a deleted or lost claim, and the one it has is all that holds on to its data.
			if disk == nil || disk.Claim == ClaimDeleted || disk.Claim == ClaimLost ||
				slices.ContainsFunc(plan.Remove, func(r Removal) bool { return r.Disk == disk }) {
				continue
			}
			switch pod := disk.Pod; {
			case pod.State == PodAbsent && !disk.Node.Gone:
				plan.StartPods = append(plan.StartPods, disk)
			case pod.State == PodEnded,
				pod.State == PodUnschedulable && (pod.Outdated || pod.Misplaced),
				pod.State == PodStarting && pod.Outdated && v.Surveyed && !disk.voter() && disk.Node.up() && !disk.Node.Cordoned:
				plan.StopPods = append(plan.StopPods, disk)
			}
		}
	}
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

// Placement is where a disk's pod may go.
type Placement struct {
	// Pinned is true for a disk that holds data on one node. No rule may keep its pod from it.
	Pinned bool
	// FullDomains already hold as many of the other shards' disks as they may, whether or not their pods exist.
	FullDomains []string
	// AvoidNodes are the nodes that the shard was asked to leave.
	AvoidNodes []string
}

// Place returns where a disk's pod may go.
func (v *Volume) Place(disk *Disk, maxPerDomain int) Placement {
	if disk.Admitted && disk.Node.Name != "" && disk.Claim != ClaimUnbound {
		return Placement{Pinned: true}
	}
	var placement Placement
	held := map[string]int{}
	for i, shard := range v.Shards {
		counted := map[string]bool{"": true}
		for _, other := range []*Disk{shard.Serving(), shard.Candidate()} {
			switch {
			case other == nil || other == disk:
			case i == disk.Index:
				if other.MoveRequested && other.Node.Name != "" {
					placement.AvoidNodes = append(placement.AvoidNodes, other.Node.Name)
				}
			case !counted[other.Node.Domain]:
				counted[other.Node.Domain] = true
				if held[other.Node.Domain]++; held[other.Node.Domain] == maxPerDomain {
					placement.FullDomains = append(placement.FullDomains, other.Node.Domain)
				}
			}
		}
	}
	// Of two bound disks in one domain, each would shut the other out. The spread constraint lets the first in.
	if disk.Node.Domain != "" {
		placement.FullDomains = slices.DeleteFunc(placement.FullDomains, func(domain string) bool { return domain == disk.Node.Domain })
	}
	slices.Sort(placement.FullDomains)
	return placement
}
