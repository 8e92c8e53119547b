package decide

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

const unschedulableReason = "Unschedulable"

// Outcome is what came of acting on a plan.
type Outcome struct {
	// Failure is the first step that failed.
	Failure Obstacle
	// CannotGrow is set if the API server refused a PVC's larger request.
	CannotGrow Obstacle
	// Queued is true if the plan's repair had to wait for its turn.
	Queued bool
}

// Report writes a surveyed volume's state into its status. The same state always gives the same words, so an
// idle volume costs no writes.
func (v *Volume) Report(plan Plan, outcome Outcome, status *v1alpha1.ECVolumeStatus) {
	writable := v.count((*Disk).writableWithRoom)
	status.TotalShards = int32(len(v.Shards))
	status.HealthyShards = int32(v.count((*Disk).Healthy))
	status.MinWriteShards = int32(v.W)
	status.Tolerance = v1alpha1.Tolerance{Data: int32(max(v.Margin(), 0)), Writes: int32(max(min(writable-v.W, v.Margin()), 0))}
	if v.Formatted && plan.Room > 0 {
		status.Capacity = resource.NewQuantity(plan.Room, resource.BinarySI)
		if plan.Room%1000 == 0 && plan.Room%(1<<20) != 0 {
			status.Capacity.Format = resource.DecimalSI
		}
	}
	status.Shards = make([]v1alpha1.ShardStatus, len(v.Shards))
	for i := range v.Shards {
		status.Shards[i] = v.shardStatus(i)
	}

	if status.Snapshots = v.Snapshots; len(v.Snapshots) == 0 {
		status.SnapshotBytes = 0
	}

	var unreadable, unready Obstacle
	unfilled := v.reportCopy(status)
	degraded := v.degraded(outcome, status.Shards)
	switch {
	case !v.Formatted:
		status.Phase = v1alpha1.PhaseProvisioning
		unreadable = Obstacle{"Provisioning", "The shards have not been formatted yet."}
		degraded = unreadable
	case v.Margin() < 0:
		status.Phase = v1alpha1.PhaseUnavailable
		unreadable = Obstacle{"TooFewShards", fmt.Sprintf("Reading takes %d healthy shards and there are %d. Bring back %d of these; "+
			"until then nothing is replaced or deleted. %s", v.K, status.HealthyShards, -v.Margin(), troubles(status.Shards))}
		degraded = unreadable
	case writable < v.W:
		status.Phase = v1alpha1.PhaseWritesPaused
		unready = Obstacle{"WritesPaused", fmt.Sprintf("Writing takes %d shards and %d can be written. %s", v.W, writable, troubles(status.Shards))}
	case unfilled.Reason != "":
		status.Phase = v1alpha1.PhaseCopying
	case v.Repair != nil:
		status.Phase = v1alpha1.PhaseRepairing
	case degraded.Reason != "":
		status.Phase = v1alpha1.PhaseDegraded
	default:
		status.Phase = v1alpha1.PhaseHealthy
	}
	if v.recovering() {
		degraded = v.recoveryStep(plan)
	}
	if v.Deleting {
		status.Phase = v1alpha1.PhaseTerminating
	}

	SetCondition(status, v1alpha1.ConditionReady, cmp.Or(unreadable, unready, unfilled), "The volume can be read and written.")
	SetCondition(status, v1alpha1.ConditionReadable, unreadable, "Enough shards are healthy to read the volume.")
	SetCondition(status, v1alpha1.ConditionRedundant, degraded, "All shards are healthy.")
	SetCondition(status, v1alpha1.ConditionProvisioned, cmp.Or(outcome.Failure, v.unprovisioned(status)), "Every shard has a disk and a node.")
	small := cmp.Or(plan.CannotGrow, outcome.CannotGrow)
	if small.Reason == "" && plan.Room < v.Capacity {
		small = Obstacle{"Resizing", "The shards' PVCs have not all grown yet."}
	}
	SetCondition(status, v1alpha1.ConditionResized, small, "The shards' PVCs are sized for the capacity.")
	v.reportSpace(status)
}

// SetCondition makes a condition false for an obstacle, and otherwise true with the message allWell.
func SetCondition(status *v1alpha1.ECVolumeStatus, kind string, obstacle Obstacle, allWell string) {
	condition := metav1.Condition{Type: kind, Status: metav1.ConditionTrue, Reason: kind, Message: allWell, ObservedGeneration: status.ObservedGeneration}
	if obstacle.Reason != "" {
		condition.Status, condition.Reason, condition.Message = metav1.ConditionFalse, obstacle.Reason, obstacle.Message
	}
	meta.SetStatusCondition(&status.Conditions, condition)
}

func (v *Volume) degraded(outcome Outcome, shards []v1alpha1.ShardStatus) Obstacle {
	switch {
	case v.Settled():
		return Obstacle{}
	case v.Repair != nil:
		return Obstacle{"Repairing", strings.TrimSpace(fmt.Sprintf("A Job is repairing %s. %s", NameShards(v.Repair.Indexes), troubles(shards)))}
	case outcome.Queued:
		return Obstacle{"RepairQueued", "The repair is waiting for those of other volumes. " + troubles(shards)}
	case v.LastRepair != nil && v.LastRepair.Failures > 0 && v.LastRepair.CompletionTime != nil &&
		v.Now.Sub(v.LastRepair.CompletionTime.Time) < 2*lastRepairRetry:
		return Obstacle{"RepairFailed", fmt.Sprintf("The last repair failed: %s. %s", v.LastRepair.Error, troubles(shards))}
	}
	return Obstacle{"Degraded", cmp.Or(troubles(shards), "An old disk is being removed.")}
}

func (v *Volume) recoveryStep(plan Plan) Obstacle {
	switch {
	case v.Repair != nil && v.Repair.Recovers:
		return Obstacle{"Recovering", "A Job is giving up what cannot be read."}
	case plan.Recover != nil:
		return Obstacle{"Recovering", "The recovery is waiting for its Job to start."}
	}
	return Obstacle{"Recovering", "The recovery is waiting for a blank disk for each shard that was given up."}
}

// LacksNodes reports whether a status says that a new disk has no node to go to.
func LacksNodes(status *v1alpha1.ECVolumeStatus) bool {
	provisioned := meta.FindStatusCondition(status.Conditions, v1alpha1.ConditionProvisioned)
	return provisioned != nil && provisioned.Reason == unschedulableReason
}

func (v *Volume) unprovisioned(last *v1alpha1.ECVolumeStatus) Obstacle {
	// A pod without a node is made again whenever its placement changes. Only getting a node ends the trouble.
	unplaced := []PodState{PodUnschedulable}
	if LacksNodes(last) {
		unplaced = append(unplaced, PodTerminating, PodAbsent, PodUnscheduled)
	}
	var homeless, starting []int
	for i, shard := range v.Shards {
		switch candidate, serving := shard.Candidate(), shard.Serving(); {
		case candidate != nil && slices.Contains(unplaced, candidate.Pod.State):
			homeless = append(homeless, i)
		case candidate != nil && (candidate.Health.State == shardset.Foreign || candidate.Health.Full || candidate.Node.up() && v.longSilent(candidate)):
			return Obstacle{"UnusableDisk", fmt.Sprintf("PVC %s cannot take shard %d: %s. To try another disk, and give up what is on "+
				"this one, delete the PVC and its pod.", candidate.Name, i, candidate.trouble())}
		case candidate != nil && candidate.Pod.State != PodRunning:
			starting = append(starting, i)
		case candidate == nil && (serving == nil || v.reasonToReplace(serving) != ""):
			if v.NoNewDisks.Reason != "" {
				return v.NoNewDisks
			}
			starting = append(starting, i)
		}
	}
	switch {
	case len(homeless) > 0 && v.NoNewDisks.Reason != "":
		return v.NoNewDisks
	case len(homeless) > 0:
		return Obstacle{unschedulableReason, fmt.Sprintf("There is no spare node with a free disk for %s. Add a node or a PV, "+
			"or raise maxShardsPerDomain; the pod's events have the scheduler's reasons.", NameShards(homeless))}
	case len(starting) > 0:
		return Obstacle{"Starting", "Waiting for a new disk and pod for " + NameShards(starting) + "."}
	}
	return Obstacle{}
}

func (v *Volume) shardStatus(index int) v1alpha1.ShardStatus {
	shard := v.Shards[index]
	status := v1alpha1.ShardStatus{Index: int32(index), State: v1alpha1.ShardPending, Incarnation: int32(shard.LastIncarnation)}
	disk := shard.Primary()
	if disk == nil {
		if v.Formatted {
			status.State, status.Message = v1alpha1.ShardLost, "its PVC is gone"
		}
		return status
	}
	status.Name, status.Incarnation, status.Node = disk.Name, int32(disk.Incarnation), disk.Node.Name
	status.UsedBytes, status.MissingBytes = disk.Health.UsedBytes, disk.Health.MissingBytes
	status.Message = cmp.Or(v.reasonToReplace(disk), disk.trouble())
	if !disk.Admitted {
		status.Message = cmp.Or(status.Message, "its new disk is not filled yet")
		return status
	}
	status.Address = disk.Pod.Address
	if id := disk.Health.FileSystem; id != 0 {
		status.FileSystem = FileSystemName(id)
	}
	if candidate := shard.Candidate(); candidate != nil {
		status.Replacement = candidate.Name
	}
	switch {
	case disk.Healthy():
		status.State = v1alpha1.ShardHealthy
	case disk.voter():
		status.State = v1alpha1.ShardBehind
	case disk.Health.State == shardset.Unreachable && disk.Claim <= ClaimBound && (!disk.Node.Gone || disk.Movable):
		status.State = v1alpha1.ShardUnreachable
	default:
		status.State = v1alpha1.ShardLost
	}
	return status
}

func (d *Disk) trouble() string {
	switch {
	case d.Health.State == shardset.Foreign:
		return "its disk holds another shard's data, and is left alone"
	case d.Health.Full:
		return "its disk is full"
	case d.Health.State == shardset.Behind:
		return "it has to catch up"
	case d.Health.State != shardset.Unreachable:
		return ""
	case d.Movable && d.Admitted && d.Pod.State == PodUnschedulable:
		return "its disk can move, but no node takes its pod; add a node, or raise maxShardsPerDomain"
	case !d.Node.up():
		return "its node is not ready"
	case d.Movable && d.Pod.State == PodStarting:
		return "its pod is starting, or waiting for its disk to be attached"
	case d.Node.Cordoned && d.Pod.State < PodStarting:
		return "its node is cordoned"
	case d.Pod.State == PodUnschedulable && d.Admitted:
		return "its disk's node does not take its pod; make room there, or move the shard"
	case d.Pod.State != PodRunning:
		return "its pod is not running"
	}
	// The transport's own words change from one try to the next, and go to the log.
	return "its pod does not answer"
}

func troubles(shards []v1alpha1.ShardStatus) string {
	var sentences []string
	for _, shard := range shards {
		if shard.Message == "" {
			continue
		}
		where := ""
		if shard.Node != "" {
			where = " on " + shard.Node
		}
		sentences = append(sentences, fmt.Sprintf("Shard %d%s: %s.", shard.Index, where, shard.Message))
	}
	return strings.Join(sentences, " ")
}

// NameShards writes indexes as "shard 1" or "shards 1, 4".
func NameShards[Index int | int32](indexes []Index) string {
	list := strings.ReplaceAll(strings.Trim(fmt.Sprint(indexes), "[]"), " ", ", ")
	if len(indexes) == 1 {
		return "shard " + list
	}
	return "shards " + list
}
