package decide

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

var now = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

func ago(d time.Duration) time.Time { return now.Add(-d) }

// healthy is a (6,4) volume. Disk "i.j" is incarnation j of shard i, and has that as its address too.
func healthy(changes ...change) *Volume {
	v := &Volume{
		Now: now, K: 4, W: 5, Shards: make([]Shard, 6), Formatted: true, Surveyed: true,
		MaxPerDomain: 1, GracePeriod: 5 * time.Minute, ReadableSince: ago(time.Hour), Created: ago(time.Hour), ScrubInterval: 168 * time.Hour,
		Capacity: 400, Room: 400, DiskBytes: 100, ShardBytes: 1000,
	}
	for i := range v.Shards {
		add(i, admitted, is(shardset.Current))(v)
	}
	for _, change := range changes {
		change(v)
	}
	return v
}

type (
	change func(*Volume)
	trait  func(*Disk)
)

// add gives a shard one more disk, blank and running on a node of its own.
func add(index int, traits ...trait) change {
	return func(v *Volume) {
		shard := &v.Shards[index]
		shard.LastIncarnation++
		name := fmt.Sprintf("%d.%d", index, shard.LastIncarnation)
		shard.Disks = append(shard.Disks, &Disk{
			Index: index, Incarnation: shard.LastIncarnation, Name: name, Created: ago(time.Hour),
			Claim: ClaimBound, Bytes: 100, RequestedBytes: 100, Expandable: true,
			Node: Node{Name: "node" + name, Domain: "node" + name}, Pod: Pod{State: PodRunning, Address: name},
			Health: shardset.ShardHealth{State: shardset.Blank, FreeBytes: 1000},
		})
		set(index, traits...)(v)
	}
}

// set changes a shard's newest disk.
func set(index int, traits ...trait) change {
	return func(v *Volume) {
		disks := v.Shards[index].Disks
		for _, trait := range traits {
			trait(disks[len(disks)-1])
		}
	}
}

func first(count int, traits ...trait) change {
	return func(v *Volume) {
		for i := range count {
			set(i, traits...)(v)
		}
	}
}

func vanish(index int) change { return func(v *Volume) { v.Shards[index].Disks = nil } }

func unformatted(v *Volume) {
	v.Formatted = false
	first(6, is(shardset.Blank), func(d *Disk) { d.Admitted = false })(v)
}

func unsurveyed(v *Volume) {
	v.Surveyed = false
	first(6, silent)(v)
}

func noClass(v *Volume) { v.NoNewDisks = Obstacle{"StorageClassNotFound", "No class."} }
func larger(v *Volume)  { v.Capacity, v.DiskBytes = 800, 200 }

// repairOf starts a Job, a day ago, on the newest disks of some shards.
func repairOf(indexes ...int) change {
	return func(v *Volume) {
		v.Repair = &Job{Created: ago(24 * time.Hour), Running: true, Addresses: v.Addresses(), Indexes: indexes}
		for _, i := range indexes {
			set(i, func(d *Disk) { v.Repair.Addresses[i] = d.Pod.Address })(v)
		}
	}
}

func run(since time.Duration, failures int32) v1alpha1.JobRun {
	run := v1alpha1.JobRun{CompletionTime: new(metav1.NewTime(ago(since))), Failures: failures}
	if failures > 0 {
		run.Error = "no progress"
	}
	return run
}

func repaired(since time.Duration, failures int32) change {
	return func(v *Volume) { v.LastRepair = &v1alpha1.RepairStatus{JobRun: run(since, failures)} }
}

func scrubbed(since time.Duration, failures int32) change {
	return func(v *Volume) { v.LastScrub = &v1alpha1.ScrubStatus{JobRun: run(since, failures), Request: "old"} }
}

func is(state shardset.ShardState) trait { return func(d *Disk) { d.Health.State = state } }
func claim(state ClaimState) trait       { return func(d *Disk) { d.Claim = state } }
func size(bytes int64) trait             { return func(d *Disk) { d.Bytes, d.RequestedBytes = bytes, bytes } }
func in(domain string) trait             { return func(d *Disk) { d.Node.Domain = domain } }

func pod(state PodState) trait {
	return func(d *Disk) { d.Pod, d.Health.State = Pod{State: state}, shardset.Unreachable }
}

func downFor(period time.Duration) trait {
	return func(d *Disk) { d.Node.DownSince, d.Health.State = ago(period), shardset.Unreachable }
}

func silentFor(period time.Duration) trait {
	return func(d *Disk) { d.Pod.SilentSince, d.Health.State = ago(period), shardset.Unreachable }
}

func admitted(d *Disk) { d.Admitted = true }
func silent(d *Disk)   { d.Health.State = shardset.Unreachable }
func behind(d *Disk)   { d.Health.State, d.Health.MissingBytes = shardset.Behind, 1 }
func nodeGone(d *Disk) { d.Node.Gone, d.Health.State = true, shardset.Unreachable }
func cordoned(d *Disk) { d.Node.Cordoned = true }
func outdated(d *Disk) { d.Pod.Outdated = true }
func moving(d *Disk)   { d.MoveRequested = true }
func young(d *Disk)    { d.Created = now }
func movable(d *Disk)  { d.Movable, d.Refuge = true, !d.Node.DownSince.IsZero() }
func full(d *Disk)     { d.Health.Full = true }

func free(bytes int64) trait { return func(d *Disk) { d.Health.FreeBytes = bytes } }

var dead = downFor(time.Hour)

// describe writes a plan as a short script.
func describe(v *Volume, plan Plan) string {
	var steps []string
	step := func(when bool, format string, args ...any) {
		if when {
			steps = append(steps, fmt.Sprintf(format, args...))
		}
	}
	each := func(verb string, disks ...*Disk) {
		for _, disk := range disks {
			if disk != nil {
				step(true, "%s %s", verb, disk.Name)
			}
		}
	}
	for _, disk := range plan.NewDisks {
		step(true, "new %d.%d", disk.Index, disk.Incarnation)
	}
	for _, removal := range plan.Remove {
		each("remove", removal.Disk)
	}
	each("admit", plan.Admit...)
	each("start", plan.StartPods...)
	each("stop", plan.StopPods...)
	each("roll", plan.Roll)
	each("abandon", plan.Abandon...)
	for _, resize := range plan.Resize {
		step(true, "ask %s for %d", resize.Disk.Name, resize.Bytes)
	}
	step(plan.Room != v.Room, "room %d", plan.Room)
	step(plan.CannotGrow.Reason != "", "%s", plan.CannotGrow.Reason)
	if repair := plan.Repair; repair != nil {
		var targets []string
		for _, i := range repair.Indexes {
			targets = append(targets, strings.TrimSuffix(repair.Addresses[i]+" from "+repair.Previous[i], " from "))
		}
		step(true, "repair %s on %s", strings.Join(targets, " and "), cmp.Or(repair.Node, "any node"))
	}
	if plan.Recover != nil {
		step(true, "recover with %s", strings.Join(plan.Recover.Addresses, " "))
	}
	step(plan.CannotRecover != "", "refuse")
	step(plan.RepairSoon, "repair soon")
	step(plan.StopRepair, "stop repair")
	step(plan.Scrub, "scrub")
	step(plan.StopScrub, "stop scrub")
	return strings.Join(steps, ", ")
}
