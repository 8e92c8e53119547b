package decide

import (
	"slices"
)

// Placement is where a disk's pod may go.
type Placement struct {
	// Pinned is true for a disk that holds data on one node. No rule may keep its pod from it.
	Pinned bool
	// FullDomains already hold as many of the other shards' disks as they may, whether or not their pods exist.
	FullDomains []string
	// AvoidNodes are the nodes that the shard was asked to leave.
	AvoidNodes []string
	// AvoidDisks are the disks whose pods mark such nodes, where the nodes are not named.
	AvoidDisks []*Disk
}

// Place returns where a disk's pod may go.
func (v *Volume) Place(disk *Disk) Placement {
	if disk.Admitted && disk.Node.Name != "" && disk.Claim != ClaimUnbound && !disk.Movable {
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
				if held[other.Node.Domain]++; held[other.Node.Domain] == v.MaxPerDomain {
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

// PlaceUnnamed is Place for a cluster whose autoscaler ignores a pod that names a node. It names only a node that
// would take the pod, and whose disk has no pod there to keep it away. If the domains are nodes, they count as named.
func (v *Volume) PlaceUnnamed(disk *Disk, domainsAreNodes bool) Placement {
	placement := v.Place(disk)
	var unguarded Placement
	for other := range v.Disks {
		leaving := other.Index == disk.Index && other.MoveRequested && slices.Contains(placement.AvoidNodes, other.Node.Name)
		switch {
		case other == disk:
		case other.Pod.placed():
			if leaving {
				placement.AvoidDisks = append(placement.AvoidDisks, other)
			}
		case other.Node.up() && !other.Node.Cordoned:
			unguarded.FullDomains = append(unguarded.FullDomains, other.Node.Domain)
			unguarded.AvoidNodes = append(unguarded.AvoidNodes, other.Node.Name)
		}
	}
	placement.AvoidNodes = common(placement.AvoidNodes, unguarded.AvoidNodes)
	if domainsAreNodes {
		placement.FullDomains = common(placement.FullDomains, unguarded.FullDomains)
	}
	return placement
}

func common(these, those []string) []string {
	return slices.DeleteFunc(these, func(name string) bool { return !slices.Contains(those, name) })
}

// crowds reports whether a new disk slipped into a full domain, as it can while another shard's pod is being made again.
func (v *Volume) crowds(disk *Disk) bool {
	held := v.count(func(other *Disk) bool {
		return other != nil && other.Index != disk.Index && !other.Movable && other.Node.Domain == disk.Node.Domain
	})
	return !disk.Admitted && disk.Pod.placed() && disk.Node.Domain != "" && held >= v.MaxPerDomain
}
