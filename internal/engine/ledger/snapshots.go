package ledger

import (
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

// Snapshots sums up what they add to the log.
type Snapshots struct {
	Count int
	// HeldPages are the live pages that only snapshots have.
	HeldPages int64
	// LooseLeaves are those that a checkpoint would fuse, since the snapshots that parted them are gone.
	LooseLeaves int64
}

// MaxHeld returns the most bytes of snapshots that raise the budget. That many full segments are what a shard and a
// manifest are tested with.
func (s *Sizes) MaxHeld() int64 {
	const segments = 1 << 15
	return min(shardset.MaxCapacity, segments*s.Segment*int64(s.shape.K))
}

// Wanted returns the Disk with which no write waits for good. Snapshots raise it as if the volume were larger by
// what they hold.
func (l *Ledger) Wanted() int64 {
	held := l.Log.Snapshots
	if held == (Snapshots{}) {
		return l.Budget
	}
	return l.shape.budgetFor(l.shape.Capacity+min(held.HeldPages*pageSize, l.MaxHeld())) + l.checkpointRoom(l.Log.Map)
}

// budget is what all segments may take for now.
func (l *Ledger) budget() int64 { return max(l.Wanted(), l.grace) }

// Follow takes the log's totals as they are now.
//
// Deleting a snapshot lowers what is Wanted before the cleaner has freed anything. So that writes go on meanwhile, the
// budget comes down only as the segments do.
func (l *Ledger) Follow(totals Totals) {
	if l.Log = totals; l.shape.Stamped {
		l.grace = max(min(l.grace, l.usedAndReserved()+2*l.writeFloor+l.Segment), l.Wanted())
	}
}

// Loaded starts from a log that the last writer may have left above its budget. It grants no more than that writer
// must have had, even in the middle of a pass, so that restarts cannot add up.
func (l *Ledger) Loaded(totals Totals) {
	if l.Log = totals; l.shape.Stamped {
		l.grace = l.usedAndReserved() - l.Garbage() - l.passRoom - l.writeFloor
	}
}

func (l *Ledger) usedAndReserved() int64 {
	return l.Used() + max(0, l.checkpointRoom(l.Log.Map)-l.footprint(l.Log.Checkpoint)) + l.cleaning
}

// AtSnapshotLimit reports whether the snapshots hold so much that larger disks would not help.
func (l *Ledger) AtSnapshotLimit() bool {
	return l.Log.Snapshots.HeldPages*pageSize > l.MaxHeld() && l.budget() <= l.Disk
}

// TrimPages returns how many pages one trim may have. With stamps it can make a leaf for each 16 MiB.
func (s *Sizes) TrimPages() int64 {
	if !s.shape.Stamped {
		return shardset.MaxCapacity / pageSize
	}
	return LeafPages * max(1, s.stripe/2/s.growthCost(trimmedLeaves(1)))
}

func trimmedLeaves(count int64) MapSize {
	const entries = 4 // of 1,024 pages each
	return MapSize{Leaves: count, Stamped: count, Entries: entries * count, Spans: entries * count}
}
