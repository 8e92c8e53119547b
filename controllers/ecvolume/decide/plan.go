package decide

// Plan is what to do next. Every step can be repeated, and any can be lost to a crash.
type Plan struct {
	NewDisks []NewDisk
	// Admit are the disks to mark as part of the volume.
	Admit  []*Disk
	Remove []Removal
	// StartPods are the disks that need a pod. StopPods are those whose pod is to make way for a new one.
	StartPods, StopPods []*Disk
	// Abandon are the disks that can move, and whose pod is given up on its lost node so that they do.
	Abandon []*Disk
	// Roll is the healthy disk whose pod is restarted to bring it up to date.
	Roll *Disk

	Resize []Resize
	// Room is the capacity that the disks have room for.
	Room       int64
	CannotGrow Obstacle

	// Repair is to be started when the queue allows. RepairSoon holds a place in the queue without starting one.
	Repair     *Repair
	RepairSoon bool
	Scrub      bool

	StopRepair, StopScrub bool

	// Recover is started in the place of a repair. CannotRecover says why the request for it is refused.
	Recover       *Repair
	CannotRecover string
}

// NewDisk is a PVC to make. Reason is empty for a shard's first.
type NewDisk struct {
	Index, Incarnation int
	Reason             string
}

// Removal is a disk to delete for good.
type Removal struct {
	Disk   *Disk
	Reason string
}

// Decide returns what to do about a volume.
func Decide(v *Volume) Plan {
	plan := Plan{Room: v.Room}
	if v.Surveyed {
		plan.CannotRecover = v.refuseRecovery()
		for i := range v.Shards {
			v.planDisks(i, &plan)
		}
	}
	v.planPods(&plan)
	if v.Surveyed && v.Formatted && len(plan.Admit) == 0 {
		v.planGrowth(&plan)
		if v.recovering() {
			v.planRecovery(&plan)
		} else {
			v.planRepair(&plan)
			v.planRoll(&plan)
		}
		v.planScrub(&plan)
	}
	return plan
}
