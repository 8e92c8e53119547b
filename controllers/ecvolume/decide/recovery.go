package decide

import (
	"fmt"
)

// Recovery is a person's consent to give up what the remaining shards cannot supply.
type Recovery struct {
	// Disks has, by index, the incarnation of each disk that is given up.
	Disks map[int]int
	// AttachedTo is a node that the volume is attached to, if there is one.
	AttachedTo string
}

// refuseRecovery says why the consent no longer fits the volume, or returns "". A recovery that runs is left to finish.
func (v *Volume) refuseRecovery() string {
	switch {
	case v.Recovery == nil || v.Repair != nil && v.Repair.Recovers:
		return ""
	case !v.Formatted:
		return "the volume has not been formatted"
	case v.Recovery.AttachedTo != "":
		return "the volume is attached to node " + v.Recovery.AttachedTo + "; stop the pods that use it"
	}
	for i, shard := range v.Shards {
		serving := shard.Serving()
		switch incarnation, listed := v.Recovery.Disks[i]; {
		case listed && serving.voter() && serving.Incarnation <= incarnation:
			return fmt.Sprintf("shard %d answers again, so less may be lost", i)
		case !serving.voter() && (!listed || serving != nil && serving.Incarnation > incarnation):
			return fmt.Sprintf("shard %d cannot be read, and its disk was not given up", i)
		}
	}
	return ""
}

func (v *Volume) recovering() bool {
	return v.Repair != nil && v.Repair.Recovers || v.Recovery != nil && v.refuseRecovery() == ""
}

// givenUp reports whether a shard's disk may be replaced although it might hold the last copy of something.
func (v *Volume) givenUp(index int) bool {
	if v.Recovery == nil || !v.recovering() {
		return false
	}
	incarnation, listed := v.Recovery.Disks[index]
	serving := v.Shards[index].Serving()
	return listed && !serving.voter() && (serving == nil || serving.Incarnation <= incarnation)
}

// planRecovery starts the Job once every shard that was given up has a blank disk.
func (v *Volume) planRecovery(plan *Plan) {
	if job := v.Repair; job != nil {
		plan.StopRepair = !job.Recovers || v.homeless(job)
		return
	}
	recovery := &Repair{Addresses: v.Addresses()}
	for i, shard := range v.Shards {
		if !v.givenUp(i) {
			continue
		}
		blank := shard.Candidate()
		if !blank.repairable() || v.reasonToReplace(blank) != "" || v.crowds(blank) {
			return
		}
		recovery.Addresses[i] = blank.Pod.Address
		recovery.Indexes = append(recovery.Indexes, i)
	}
	if !v.Lingering {
		plan.Recover = recovery
	}
}
