package decide

import (
	"fmt"
	"slices"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

const (
	// startPatience is the least time that a pod on a working node gets to answer.
	startPatience = 5 * time.Minute
	// retryDiskAfter keeps a class that hands out bad disks from being asked for them in a tight loop.
	retryDiskAfter = time.Minute
	// maxSilentDisks keeps a cause that is not the disk's, such as an image that cannot be pulled, from using up the spare PVs.
	maxSilentDisks = 3
	// reattachPatience is what a disk that can move gets beyond the grace period. Kubernetes waits six minutes before
	// it detaches a disk from a node that does not answer.
	reattachPatience = 10 * time.Minute
)

func (v *Volume) planDisks(index int, plan *Plan) {
	shard := v.Shards[index]
	serving, candidate := shard.Serving(), shard.Candidate()
	if v.Formatted && candidate.voter() {
		plan.Admit = append(plan.Admit, candidate)
		return
	}
	if v.Formatted && v.Margin() < 0 && !v.givenUp(index) {
		// Admitting a replacement would shut out a disk that may come back with the last copy.
		return
	}

	remove := func(disk *Disk, reason string) { plan.Remove = append(plan.Remove, Removal{disk, reason}) }
	for _, disk := range shard.Disks {
		switch {
		case disk == serving || disk == candidate || v.repairing(index):
		case serving.Healthy() && disk.Incarnation < serving.Incarnation:
			remove(disk, serving.Name+" has taken over and holds all the data")
		case !disk.Admitted:
			remove(disk, "it never became part of the volume")
		}
	}

	if candidate != nil && serving.voter() && v.reasonToReplace(serving) == "" {
		if !v.repairing(index) && candidate.Health.State != shardset.Foreign {
			remove(candidate, serving.Name+" no longer needs replacing")
		}
		return
	}
	if v.NoNewDisks.Reason != "" {
		return
	}
	next := NewDisk{Index: index, Incarnation: shard.LastIncarnation + 1}
	switch {
	case v.givenUp(index) && candidate == nil:
		next.Reason = "it was given up"
	case len(shard.Disks) > 0:
		if next.Reason = v.reasonToReplace(shard.Disks[len(shard.Disks)-1]); next.Reason == "" {
			return
		}
	case v.Formatted:
		next.Reason = "its PVC is gone"
	}
	plan.NewDisks = append(plan.NewDisks, next)
}

func (v *Volume) repairing(index int) bool {
	return v.Repair != nil && slices.Contains(v.Repair.Indexes, index)
}

// reasonToReplace says why a disk has to go, or returns "". A disk that holds another volume's data is no reason:
// replacing it would end in deleting it.
func (v *Volume) reasonToReplace(disk *Disk) string {
	switch {
	case disk.Claim == ClaimDeleted:
		return "its PVC was deleted"
	case disk.Claim == VolumeDeleted:
		return "its PV was deleted"
	case disk.Claim == ClaimLost:
		return "its PV is gone"
	case disk.MoveRequested:
		return "it was asked to move"
	case disk.Claim == ClaimUnbound && disk.OtherClass && !disk.Admitted:
		return "the StorageClass was changed before it had a PV"
	case disk.Claim == ClaimUnbound && !v.Formatted && disk.MadeFor > v.Capacity:
		return "the capacity was lowered before it had a PV"
	case disk.Movable && disk.Admitted && disk.Health.State == shardset.Unreachable:
		if v.stranded(disk) {
			return "its disk has long failed to reach a node that works"
		}
		return ""
	case disk.Node.Gone:
		return "its node was deleted"
	case !disk.Node.up():
		if v.outlasted(disk, disk.Node.DownSince, v.GracePeriod) {
			return fmt.Sprintf("its node has not been ready for more than %s", v.GracePeriod)
		}
		return ""
	case !disk.Admitted && v.Now.Sub(disk.Created) < retryDiskAfter:
		return ""
	case disk.Health.State == shardset.Damaged:
		return "its superblock is unreadable"
	case disk.Health.State == shardset.Retired:
		return "a newer disk has taken its place"
	case disk.Health.Failed:
		return "its disk failed to sync"
	case v.crowds(disk):
		return "its new disk is in a failure domain that is full"
	case !disk.Admitted:
		if serving := v.Shards[disk.Index].Serving(); v.longSilent(disk) && serving != nil && disk.Incarnation-serving.Incarnation < maxSilentDisks {
			return "the pod of its new disk does not start"
		}
	case disk.Health.State == shardset.Blank:
		return "its disk came back blank"
	case v.longSilent(disk):
		return "its node works, but its pod has long stopped answering"
	}
	return ""
}

func (v *Volume) longSilent(disk *Disk) bool {
	return disk.Health.State == shardset.Unreachable && !disk.Pod.SilentSince.IsZero() &&
		v.outlasted(disk, disk.Pod.SilentSince, max(v.GracePeriod, startPatience))
}

// stranded reports whether a disk that can move has had its time to do so. One that waits for a drain to end has no limit.
func (v *Volume) stranded(disk *Disk) bool {
	starts := []time.Time{disk.Node.DownSince, disk.Pod.SilentSince}
	if !disk.Node.Cordoned {
		starts = append(starts, disk.Pod.WaitingSince)
	}
	return slices.ContainsFunc(starts, func(since time.Time) bool {
		return !since.IsZero() && v.outlasted(disk, since, v.GracePeriod+reattachPatience)
	})
}

// outlasted starts the clock again after an outage of the whole volume, so that the last nodes to boot keep their shards.
// A recovery's blank disk holds nothing, and gets no such time.
func (v *Volume) outlasted(disk *Disk, since time.Time, period time.Duration) bool {
	return v.Now.Sub(since) >= period && (v.Now.Sub(v.ReadableSince) >= period || !disk.Admitted && v.givenUp(disk.Index))
}
