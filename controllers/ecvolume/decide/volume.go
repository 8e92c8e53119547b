// Package decide turns what was observed of a volume into what to do about it and what to report. It does no I/O.
package decide

import (
	"time"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

// Volume is all that was observed of one ECVolume.
type Volume struct {
	Now time.Time
	// K shards suffice to read and W to write.
	K, W      int
	Shards    []Shard
	Formatted bool
	// JustFormatted is true if the format has finished and no PVC has the mark yet.
	JustFormatted bool
	Deleting      bool
	// Surveyed is true when the disks' Health was taken from the pods and Jobs as they are now.
	// Nothing that holds data is touched without it.
	Surveyed bool

	// MaxPerDomain is the most shards that one failure domain may hold.
	MaxPerDomain int
	GracePeriod  time.Duration
	// ReadableSince is when the volume last came back from having fewer than k healthy shards.
	ReadableSince time.Time
	// NoNewDisks says why no PVC can be made, if none can.
	NoNewDisks Obstacle

	// Capacity is what the spec asks for, and DiskBytes the size of PVC that it takes.
	Capacity, DiskBytes int64
	// Room is the capacity that the disks are already known to have room for.
	Room int64
	// ShardBytes is the most that one shard's files take at that capacity, with SparePercent.
	ShardBytes   int64
	SparePercent int

	// Snapshots are the names that the shards gave last.
	Snapshots []string
	// AwaitsCopy is true until the volume is known to be a whole copy of its source. Origin is what the shards say of that.
	AwaitsCopy bool
	Origin     shardset.Origin

	// Repair and Scrub are the Jobs that have not ended. Lingering is true while a stopped Job's pod still runs.
	Repair, Scrub *Job
	Lingering     bool
	LastRepair    *v1alpha1.RepairStatus
	LastScrub     *v1alpha1.ScrubStatus
	ScrubProgress *v1alpha1.ScrubProgress
	Created       time.Time
	ScrubInterval time.Duration
	ScrubRequest  string

	// Recovery is a person's consent to a loss, until it has been carried out or refused.
	Recovery *Recovery
}

// Obstacle is a condition's reason and message. The zero value is no obstacle.
type Obstacle struct{ Reason, Message string }

// Shard is one of the n places in the code.
type Shard struct {
	// Disks are the incarnations that still exist, oldest first.
	Disks []*Disk
	// LastIncarnation is the highest that exists or that the status reports, so that no serving disk's name is used again.
	LastIncarnation int
}

// Disk is one incarnation of a shard: a PVC, its pod, and what the pod's server said.
type Disk struct {
	Index, Incarnation int
	Name               string
	Created            time.Time
	// Admitted is the mark on a PVC that became part of the volume. No writer is told of a disk before it has the mark.
	Admitted      bool
	MoveRequested bool

	Claim ClaimState
	// RequestedBytes is the size in the PVC's spec, and Bytes that in its status.
	RequestedBytes, Bytes int64
	Expandable            bool
	Growth                Growth
	// MadeFor is the capacity of the volume for which the PVC was made.
	MadeFor int64
	// Movable is true if the disk can be attached to other nodes, and Refuge if one of those takes pods now.
	// Refuge is looked for only while the disk's node is down.
	Movable, Refuge bool
	// OwedToOthers is what the other shards on the disk's file system may still write to it.
	OwedToOthers int64
	// OtherClass is true if the spec now names another StorageClass than the PVC's.
	OtherClass bool

	Node   Node
	Pod    Pod
	Health shardset.ShardHealth
}

// ClaimState is the state of a disk's PVC and PV.
type ClaimState int

// The states of a claim. In the last three a pod that already runs may still be serving the data.
const (
	ClaimUnbound ClaimState = iota
	ClaimBound
	VolumeDeleted
	ClaimLost
	ClaimDeleted
)

// Node is where a disk is.
type Node struct {
	// Name is empty when the disk is not tied to one node.
	Name string
	// Domain is the failure domain, if the disk is tied to one.
	Domain    string
	Gone      bool
	DownSince time.Time
	Cordoned  bool
}

func (n Node) up() bool { return !n.Gone && n.DownSince.IsZero() }

// PodState is the state of a disk's pod.
type PodState int

// The states of a pod.
const (
	PodAbsent PodState = iota
	PodUnscheduled
	PodUnschedulable
	PodStarting // on a node, but its container is not ready
	PodRunning
	PodEnded // failed or succeeded: it will not run again
	PodTerminating
)

// Pod is a disk's pod.
type Pod struct {
	State PodState
	// SilentSince is when its container stopped being ready or, if it is ready, stopped answering. It may be zero.
	SilentSince time.Time
	// WaitingSince is when it began to wait for a node, or to be deleted. It is zero if it does neither.
	WaitingSince time.Time
	Address      string
	// Outdated is true if its image or options have changed, and Misplaced if its scheduling rules have.
	Outdated, Misplaced bool
}

// placed reports whether the scheduler counts the pod as being on its node.
func (p Pod) placed() bool { return p.State == PodStarting || p.State == PodRunning }

// Job is a repair or scrub that has not ended.
type Job struct {
	Created time.Time
	// Addresses and Indexes are its arguments.
	Addresses []string
	Indexes   []int
	Running   bool
	NodeDown  bool
	// Outdated is true if its bandwidth limit is no longer the spec's.
	Outdated bool
	// Recovers is true for a recovery, which runs in the place of a repair.
	Recovers bool
}

// Serving returns the disk that counts as the shard: the newest that was admitted. It may be nil.
func (s Shard) Serving() *Disk {
	var serving *Disk
	for _, disk := range s.Disks {
		if disk.Admitted {
			serving = disk
		}
	}
	return serving
}

// Candidate returns the disk that is meant to be admitted next. It may be nil.
func (s Shard) Candidate() *Disk {
	if len(s.Disks) == 0 || s.Disks[len(s.Disks)-1].Admitted {
		return nil
	}
	return s.Disks[len(s.Disks)-1]
}

// Primary returns the serving disk, or else the candidate. It may be nil.
func (s Shard) Primary() *Disk {
	if serving := s.Serving(); serving != nil {
		return serving
	}
	return s.Candidate()
}

// Disks yields every disk of every shard.
func (v *Volume) Disks(yield func(*Disk) bool) {
	for _, shard := range v.Shards {
		for _, disk := range shard.Disks {
			if !yield(disk) {
				return
			}
		}
	}
}

// Addresses returns the address of each shard's primary disk.
func (v *Volume) Addresses() []string {
	addresses := make([]string, len(v.Shards))
	for i, shard := range v.Shards {
		if disk := shard.Primary(); disk != nil {
			addresses[i] = disk.Pod.Address
		}
	}
	return addresses
}

// Healthy reports whether the disk answers and holds all its data.
func (d *Disk) Healthy() bool { return d != nil && d.Health.State == shardset.Current }

// voter reports whether the disk counts towards a quorum: it is healthy or behind.
func (d *Disk) voter() bool { return d.Healthy() || d != nil && d.Health.State == shardset.Behind }

// writable reports whether the disk is a voter that has not failed. Even a full one can record a decision.
func (d *Disk) writable() bool { return d.voter() && !d.Health.Failed }

func (d *Disk) writableWithRoom() bool { return d.writable() && !d.Health.Full }

// Ready reports whether the disk's pod is to be Ready: it is healthy and has room, so another shard can be spared.
func (d *Disk) Ready() bool { return d.Healthy() && d.writableWithRoom() && d.Pod.State == PodRunning }

func (v *Volume) count(is func(*Disk) bool) int {
	count := 0
	for _, shard := range v.Shards {
		if is(shard.Serving()) {
			count++
		}
	}
	return count
}

// Margin is how many more shards can be lost without losing data. While it is negative, what is missing may be
// the last copy of something.
func (v *Volume) Margin() int { return v.count((*Disk).Healthy) - v.K }

// Settled reports whether every shard is one healthy disk that is staying where it is.
func (v *Volume) Settled() bool {
	for _, shard := range v.Shards {
		if len(shard.Disks) != 1 || !shard.Serving().Healthy() || v.reasonToReplace(shard.Serving()) != "" {
			return false
		}
	}
	return v.Repair == nil
}
