package decide

import (
	"fmt"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

// Recovery is a person's consent to give up what the remaining shards cannot supply.
type Recovery struct {
	// Disks has, by index, the incarnation of each disk that is given up.
	Disks map[int]int
	// AttachedTo is a node that the volume is attached to, if there is one.
	AttachedTo string
}

// refuseRecovery says why the consent no longer fits the volume, or returns "".
func (v *Volume) refuseRecovery() string {
	running := v.Repair != nil && v.Repair.Recovers
	switch {
	case v.Recovery == nil || v.pastReturn():
		return ""
	case !v.Formatted:
		return "the volume has not been formatted"
	case v.Recovery.AttachedTo != "" && !running:
		return "the volume is attached to node " + v.Recovery.AttachedTo + "; stop the pods that use it"
	}
	for i, shard := range v.Shards {
		serving := shard.Serving()
		incarnation, listed := v.Recovery.Disks[i]
		replaced := serving != nil && serving.Incarnation > incarnation
		switch {
		case listed && !replaced && serving.voter():
			return fmt.Sprintf("shard %d answers again, so less may be lost", i)
		case running:
			// The Job fails by itself without a shard that it needs.
		case listed && replaced && serving.Healthy():
			return fmt.Sprintf("shard %d has been rebuilt since", i)
		case !serving.voter() && (!listed || replaced):
			return fmt.Sprintf("shard %d cannot be read, and its disk was not given up", i)
		case serving != nil && serving.Health.State == shardset.Foreign && serving.Claim != ClaimDeleted:
			return fmt.Sprintf("PVC %s holds another shard's data; delete it if that is not needed", serving.Name)
		default:
			if older := shard.unseenCopy(incarnation); older != nil {
				return fmt.Sprintf("shard %d has not caught up with its earlier disk, PVC %s, which may hold what would be lost; "+
					"export through that first, and delete the PVC to give it up", i, older.Name)
			}
		}
	}
	return ""
}

// unseenCopy returns a disk that would be deleted after a recovery, although its owner was not shown it: the status
// has only the serving one.
func (s Shard) unseenCopy(givenUp int) *Disk {
	serving := s.Serving()
	for _, disk := range s.Disks {
		if disk.Admitted && disk != serving && !serving.Healthy() && disk.Incarnation != givenUp && disk.Claim != ClaimDeleted {
			return disk
		}
	}
	return nil
}

// pastReturn reports whether a running recovery has admitted a blank disk, which shuts the old one out for good.
// Until then it only reads, which can take hours, and can be called off.
func (v *Volume) pastReturn() bool {
	job := v.Repair
	if job == nil || !job.Recovers {
		return false
	}
	for disk := range v.Disks {
		if v.repairing(disk.Index) && disk.Index < len(job.Addresses) && disk.Pod.Address == job.Addresses[disk.Index] && (disk.Admitted || disk.voter()) {
			return true
		}
	}
	return false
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
		calledOff := (v.Recovery == nil || plan.CannotRecover != "") && !v.pastReturn()
		plan.StopRepair = !job.Recovers || calledOff || v.homeless(job)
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
