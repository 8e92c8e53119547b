package decide

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	bytesize "github.com/ecvolume/ecvolume/internal/base/size"
)

const (
	// resizerPatience is how long a PVC's request may go unnoticed before nothing is taken to be looking.
	resizerPatience = 30 * time.Second
	// leastStep is how far above its size a request is left when it is taken back. Kubernetes refuses the size itself.
	leastStep = 1 << 20
)

// Growth is how a PVC's request for more is going.
type Growth struct {
	// Asked is when the operator made the request. It is zero for one that a person made.
	Asked time.Time
	// Started is true once the PVC's driver has taken the request up, and Problem is what it failed with.
	Started bool
	Problem string
}

// Resize is a new request for a disk's PVC.
type Resize struct {
	Disk  *Disk
	Bytes int64
}

func (v *Volume) planGrowth(plan *Plan) {
	for disk := range v.Disks {
		// Of a shard that is silent, it is not known what its snapshots need.
		if len(v.Snapshots) > 0 && !disk.voter() {
			continue
		}
		if least := max(v.DiskBytes, v.diskBytesForSnapshots(), disk.Bytes+leastStep); disk.Claim == ClaimBound && !disk.Growth.Asked.IsZero() && disk.RequestedBytes > least {
			plan.Resize = append(plan.Resize, Resize{disk, least})
		}
	}
	if v.Capacity <= v.Room {
		v.planGrowthForSnapshots(plan)
		return
	}
	var unasked []Resize
	roomy := true
	for _, shard := range v.Shards {
		disk, candidate := shard.Serving(), shard.Candidate()
		// A replacement is filled at the size in force before it is asked for more.
		roomy = roomy && shard.Primary() != nil && (candidate == nil || candidate.Bytes >= v.DiskBytes)
		if disk == nil || disk.Bytes >= v.DiskBytes {
			continue
		}
		roomy = false
		switch {
		case disk.Claim != ClaimBound || disk.RequestedBytes > v.DiskBytes && disk.Growth.Asked.IsZero():
		case disk.RequestedBytes == v.DiskBytes && disk.Growth.Asked.IsZero():
			// The first release left no date on its requests.
			plan.Resize = append(plan.Resize, Resize{disk, v.DiskBytes})
		case disk.RequestedBytes >= v.DiskBytes:
			plan.CannotGrow = cmp.Or(plan.CannotGrow, v.stalled(disk))
		case disk.Expandable:
			unasked = append(unasked, Resize{disk, v.DiskBytes})
		default:
			plan.CannotGrow = cmp.Or(plan.CannotGrow, Obstacle{v1alpha1.ReasonExpansionNotSupported, fmt.Sprintf("The StorageClass of PVC %s "+
				"does not allow volume expansion, so the volume keeps its size. Allow it, or move the shards to a class that does.", disk.Name)})
		}
	}
	if plan.CannotGrow.Reason == "" {
		plan.Resize = append(plan.Resize, unasked...)
	}
	// A replacement of this very plan is made for the size in force.
	if roomy && len(plan.NewDisks) == 0 {
		plan.Room = v.Capacity
	}
}

func (v *Volume) stalled(disk *Disk) Obstacle {
	const advice = "The volume keeps its size meanwhile. If the size was a mistake, ask for a smaller one."
	switch growth := disk.Growth; {
	case disk.RequestedBytes > max(v.DiskBytes, v.diskBytesForSnapshots(), disk.Bytes+leastStep):
		// Its news is about a request that is being taken back.
	case growth.Problem != "":
		return Obstacle{v1alpha1.ReasonExpansionFailed, fmt.Sprintf("PVC %s cannot grow to %s: %s. %s",
			disk.Name, bytesize.Format(v.DiskBytes), strings.TrimSuffix(growth.Problem, "."), advice)}
	case !growth.Started && v.Now.Sub(growth.Asked) >= resizerPatience:
		return Obstacle{v1alpha1.ReasonExpansionIgnored, fmt.Sprintf("PVC %s has %s and needs %s, but nothing is enlarging its disk. %s",
			disk.Name, bytesize.Format(disk.Bytes), bytesize.Format(v.DiskBytes), advice)}
	}
	return Obstacle{}
}
