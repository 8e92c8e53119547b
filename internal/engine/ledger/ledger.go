// Package ledger rations a shard's space between writes, trims, checkpoints and cleaning. It does no I/O and reads
// no clock: the engine tells it the log's totals, and it says what may be written and what to do next.
package ledger

// Totals sums up the log.
type Totals struct {
	// All counts every segment, and Checkpoint those that hold the map.
	All, Checkpoint Extent
	// Dropped is all that the segments dropped so far took.
	Dropped   int64
	LivePages int64
	// Map is every item of the map, and Unsaved those that the checkpoint lacks or has an older copy of.
	Map, Unsaved MapSize
	Replay       Replay
	Snapshots    Snapshots
}

// An Extent counts segments, and their bytes with whatever failed writes left behind their ends.
type Extent struct{ Segments, Bytes int64 }

// A Ledger decides for one writer.
//
// Its invariant is that the headroom is not negative, where
//
//	headroom = min(budget, disk) − segments − garbage − buffered batches − checkpoint's unused room − cleaning room
//
// and the output of a pass under way does not count, since its victims give back more. A write or trim is allowed only
// if it keeps the invariant, and a slice of a checkpoint only if it leaves the cleaning room. From that follows:
//
//  1. Any segment can be cleaned, and each pass ends with more room than it began with. One that a crash cuts short
//     has turned what it wrote into garbage in its victims, and left the room to finish them. One that meets an
//     unreadable page wastes a segment's worth at most, and until that is won back, victims are read before they are moved.
//  2. A checkpoint can always go on. Its segments are cleaned like any others, so once they fill their room there is a
//     pass that frees a slice's worth.
//  3. After a checkpoint no segment is held back for the replay, so all garbage can be won. With disks of the budget's
//     size, the spare space then leaves more headroom than a write needs, even if every page is live.
//  4. Requests wait for a checkpoint only while one is due or under way.
//
// Snapshots raise the budget by what they hold, so the same is true of disks of the size that is Wanted. On smaller
// ones requests come to wait, but they keep the invariant: once a snapshot is deleted, the cleaner has its room.
//
// Other files on the disks can break the invariant, and so could the first release. The ledger then spends whatever the
// disks have on getting it back, and if that is too little, Exhausted says so.
type Ledger struct {
	Sizes
	Log Totals
	// Disk is what w shards have for this volume: its segments, and their free space.
	Disk int64
	// Deleted is how much of Log.Dropped is off the disks.
	Deleted int64
	// Buffered is the batches that were allowed and are not in the log yet.
	Buffered [2]Batch
	// Degraded means that not every shard takes writes, and Idle that the user has paused.
	Degraded, Idle bool
	// UnsavedLimit, if set, has a checkpoint begin once it would take that much payload.
	UnsavedLimit int64

	step       Step  // under way
	written    int64 // by that step
	checkpoint progress
	exhausted  bool
	grace      int64 // see Follow
}

// A Verdict answers a request.
type Verdict int

// The verdicts.
const (
	Allowed Verdict = iota
	// NoRoom waits for the cleaner.
	NoRoom
	// ReplayTooLong waits for a checkpoint.
	ReplayTooLong
)

// Used returns what the volume's segments take, those that are still to be deleted too.
func (l *Ledger) Used() int64 { return l.footprint(l.Log.All) + l.Garbage() }

// Garbage returns what was dropped and is not deleted yet.
func (l *Ledger) Garbage() int64 { return l.Log.Dropped - l.Deleted }

func (l *Ledger) footprint(e Extent) int64 { return e.Bytes + e.Segments*l.perFile }

// roomWithin returns what is left of a limit once the buffered batches are stored.
func (l *Ledger) roomWithin(limit int64) int64 {
	return limit - l.Used() - l.batchCost(l.Buffered[0]) - l.batchCost(l.Buffered[1])
}

func (l *Ledger) limit() int64 { return min(l.budget(), l.Disk) }

// Headroom returns the figure of the invariant.
func (l *Ledger) Headroom() int64 {
	var adjustment int64
	switch l.step.Action {
	case Clean, CleanCheckpoint:
		adjustment = -min(l.written, l.step.Cost)
	case ExtendCheckpoint:
		adjustment = max(0, l.step.Cost-l.written)
	}
	checkpoint := l.footprint(l.Log.Checkpoint)
	if l.step.Action != Clean {
		checkpoint += adjustment
	}
	return l.roomWithin(l.limit()) - adjustment - max(0, l.checkpointRoom(l.Log.Map)-checkpoint) - l.cleaning
}

// AllowWrite says whether the open batch, Buffered[0], may take more pages, and if so counts them.
func (l *Ledger) AllowWrite(pages int64) Verdict {
	verdict := l.judge(l.writeFloor)
	if verdict == Allowed {
		l.Buffered[0].Pages = min(l.Buffered[0].Pages+pages, l.StripePages)
	}
	return verdict
}

// AllowTrim is AllowWrite for a trim of up to TrimPages, which needs less. When nothing else can make room, it needs
// only to fit on the disks with a chunk of the checkpoint that may have to follow it. Not so beside snapshots, where it
// may free nothing.
func (l *Ledger) AllowTrim(pages int64) Verdict {
	trim := l.trimOf(pages)
	cost := l.batchCost(trim)
	verdict := l.judge(cost + l.stripe)
	if l.exhausted && l.Log.Snapshots.Count == 0 && l.roomWithin(l.Disk) >= cost+l.sliceCost(1, l.Log.Unsaved) {
		verdict = Allowed
	}
	if verdict == Allowed {
		l.Buffered[0].Trims++
		l.Buffered[0].TrimmedLeaves += trim.TrimmedLeaves
	}
	return verdict
}

func (l *Ledger) judge(floor int64) Verdict {
	switch {
	case l.Headroom() < floor:
		return NoRoom
	case l.replayTooLong():
		return ReplayTooLong
	}
	return Allowed
}

// Tight reports whether the cleaner's or the checkpoint's next stripe must start a segment. If its write failed behind
// other stripes, it would take room that only a later pass wins back, and failures in a row could use up any reserve.
// A segment with no other stripe is simply deleted.
func (l *Ledger) Tight() bool { return l.Headroom() < l.stripe }

// Exhausted reports whether writes have to wait, and Next last found no way to help them.
func (l *Ledger) Exhausted() bool { return l.exhausted }

// DiskNeeded returns a Disk with which writes go on, unless unreadable segments hold the budget.
func (l *Ledger) DiskNeeded() int64 {
	return l.limit() - l.Headroom() + l.writeFloor + l.sliceCost(SliceChunks, l.Log.Map)
}
