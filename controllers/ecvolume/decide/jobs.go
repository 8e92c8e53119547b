package decide

import (
	"slices"
	"time"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

const (
	// gatherPeriod is how long a repair waits for another replacement to start, so that one pass rebuilds both.
	gatherPeriod = 15 * time.Second
	// catchUpPause lets the writer take a shard back before the shard is caught up once more.
	catchUpPause = 2 * time.Second
	// After pinnedTries failures a repair may run anywhere, since its shard's node may have no room for its pod.
	pinnedTries = 2

	firstRepairRetry, lastRepairRetry = 2 * time.Second, 5 * time.Minute
)

// Repair is the arguments of a repair Job.
type Repair struct {
	// Node is that of a shard under repair, so that its rebuilt blocks cross no network. It is empty for any node.
	Node      string
	Addresses []string
	Indexes   []int
	// Previous has the address of each outgoing shard that still answers.
	Previous map[int]string
}

// needs are the disks that a repair could work on now.
type needs struct {
	rebuild, catchUp, move []*Disk
	// gathering is true if one more is about to be ready.
	gathering bool
}

func (v *Volume) needs(plan *Plan) needs {
	needs := needs{gathering: len(plan.NewDisks) > 0}
	for _, shard := range v.Shards {
		serving, candidate := shard.Serving(), shard.Candidate()
		if candidate != nil && (v.Margin() < 0 || v.reasonToReplace(candidate) != "" || v.crowds(candidate) || serving.voter() && v.reasonToReplace(serving) == "") {
			candidate = nil
		}
		switch {
		case candidate.repairable() && serving.voter():
			needs.move = append(needs.move, candidate)
		case candidate.repairable():
			needs.rebuild = append(needs.rebuild, candidate)
		case serving.repairable() && serving.voter() && v.canCatchUp(serving):
			needs.catchUp = append(needs.catchUp, serving)
		}
		if candidate != nil && !candidate.repairable() && candidate.Pod.State != PodUnschedulable && v.Now.Sub(candidate.Created) < gatherPeriod {
			needs.gathering = true
		}
	}
	return needs
}

// canCatchUp reports whether k others can help a shard. One that only missed a decision can be its own k-th.
func (v *Volume) canCatchUp(disk *Disk) bool {
	writable := v.count((*Disk).writable)
	return writable > v.K || writable == v.K && disk.Health.MissingBytes == 0
}

// repairable reports whether the disk lacks data, and a Job beside it could give it some.
func (d *Disk) repairable() bool {
	return d != nil && d.Node.up() && d.Pod.State != PodTerminating && !d.Health.Full && !d.Health.Failed &&
		slices.Contains([]shardset.ShardState{shardset.Blank, shardset.Joining, shardset.Behind}, d.Health.State)
}

func (v *Volume) planRepair(plan *Plan) {
	needs := v.needs(plan)
	if v.Repair != nil {
		// A repair resumes where it stopped, so stopping one costs little. Writes may be waiting for the shard it omits.
		omits := slices.ContainsFunc(needs.rebuild, func(disk *Disk) bool { return !v.repairing(disk.Index) })
		plan.StopRepair = omits || v.stale(v.Repair)
		return
	}

	moves := v.affordable(needs.move)
	targets := slices.Concat(needs.rebuild, needs.catchUp, moves)
	if v.pausing(targets) {
		return
	}
	if needs.gathering || v.Lingering {
		plan.RepairSoon = needs.gathering || len(targets) > 0
		return
	}
	if len(targets) == 0 {
		return
	}

	repair := &Repair{Node: targets[0].Node.Name, Addresses: v.Addresses(), Previous: map[int]string{}}
	if v.LastRepair != nil && v.LastRepair.Failures >= pinnedTries {
		repair.Node = ""
	}
	for _, disk := range moves {
		repair.Previous[disk.Index] = repair.Addresses[disk.Index]
	}
	for _, disk := range targets {
		repair.Addresses[disk.Index] = disk.Pod.Address
		repair.Indexes = append(repair.Indexes, disk.Index)
	}
	slices.Sort(repair.Indexes)
	plan.Repair = repair
}

// affordable returns the moves that one pass can make. Admitting their new disks takes k shards that stay put.
func (v *Volume) affordable(moves []*Disk) (chosen []*Disk) {
	spare := v.count((*Disk).writable) - v.K
	for _, disk := range moves {
		outgoing := v.Shards[disk.Index].Serving()
		switch {
		case outgoing.MoveRequested && len(chosen) > 0:
			// Each hand-over leaves the writer a shard short for a moment, and this one is in no hurry.
		case !outgoing.writable() && spare >= 0:
			chosen = append(chosen, disk)
		case spare > 0:
			chosen = append(chosen, disk)
			spare--
		}
	}
	return chosen
}

// pausing reports whether it is too soon after the last repair. Its failures say nothing about a disk made since.
func (v *Volume) pausing(targets []*Disk) bool {
	last := v.LastRepair
	if last == nil || last.CompletionTime == nil ||
		slices.ContainsFunc(targets, func(disk *Disk) bool { return disk.Created.After(last.CompletionTime.Time) }) {
		return false
	}
	pause := backoff(last.JobRun, firstRepairRetry, lastRepairRetry)
	if !slices.ContainsFunc(targets, func(disk *Disk) bool { return !disk.Admitted }) {
		pause = max(pause, catchUpPause)
	}
	return v.Now.Sub(last.CompletionTime.Time) < pause
}

// stale reports whether a Job can no longer do what it was started for. Taking long is never a reason.
func (v *Volume) stale(job *Job) bool {
	if v.homeless(job) || job.Outdated || len(job.Addresses) != len(v.Shards) {
		return true
	}
	known := 0
	for i, shard := range v.Shards {
		found := slices.ContainsFunc(shard.Disks, func(disk *Disk) bool {
			return disk.Pod.Address != "" && disk.Pod.Address == job.Addresses[i]
		})
		if found {
			known++
		} else if slices.Contains(job.Indexes, i) {
			return true
		}
	}
	return known < v.K
}

// homeless reports whether a Job's node is down, or its pod has long failed to start.
func (v *Volume) homeless(job *Job) bool {
	return job.NodeDown || !job.Running && v.Now.Sub(job.Created) > startPatience
}

func backoff(run v1alpha1.JobRun, first, last time.Duration) time.Duration {
	if run.Failures <= 0 {
		return 0
	}
	return min(first<<min(run.Failures-1, 16), last)
}
