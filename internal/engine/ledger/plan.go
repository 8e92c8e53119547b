package ledger

import "slices"

// An Action is a kind of maintenance.
type Action int

// The actions.
const (
	Rest Action = iota
	// Drop gives up segments that are Dead, as many as a DropQuota allows.
	Drop
	// Clean moves the live pages out of data segments, and then drops them.
	Clean
	// CleanCheckpoint stores again the items that some checkpoint segments hold, and then drops them.
	CleanCheckpoint
	// BeginCheckpoint ends the log's segment, so that a replay can start after it. It writes nothing.
	BeginCheckpoint
	// ExtendCheckpoint writes chunks of unsaved items, and finishes the checkpoint if it has come to the last.
	ExtendCheckpoint
)

// A Step is what to do next.
type Step struct {
	Action Action
	// Victims are the numbers of the segments to clean, in order.
	Victims []uint64
	// ReadFirst means that there is no room to waste: move nothing until all the victims' pages have been read once.
	ReadFirst bool
	// Chunks is how many to extend the checkpoint by, at most.
	Chunks int
	// Cost bounds what the step writes.
	Cost int64
}

// A Segment is the account of one that is not empty.
type Segment struct {
	Number     uint64
	Checkpoint bool
	Bytes      int64
	// LivePages and Stripes are a data segment's.
	LivePages, Stripes int64
	// Items is the present size of those whose latest copy a checkpoint segment holds.
	Items MapSize
	// Replayed means that a restart would read it, so it can go only after a checkpoint.
	Replayed bool
	// Unreadable means that the cleaner lately failed to move all of its pages.
	Unreadable bool
}

// Dead reports whether nothing needs the segment.
func (s Segment) Dead() bool { return s.LivePages == 0 && s.Items == MapSize{} && !s.Replayed }

// DropQuota returns a function that says, of one dead segment after another, whether it may go in this drop.
// Space counts as free only once all of a drop is deleted, so that must be quick even after a trim of 16 TiB.
func (s *Sizes) DropQuota() func(bytes int64) bool {
	const fullSegments, files = 8, 256
	left := fullSegments * s.Segment
	least := left / files
	return func(bytes int64) bool {
		allowed := left > 0
		left -= max(bytes, least)
		return allowed
	}
}

// Urgent reports whether Next is worth asking now, and not only at leisure.
func (l *Ledger) Urgent() bool { return l.short() || l.checkpointDue() }

// short starts the cleaner a segment before writes would wait.
func (l *Ledger) short() bool { return l.Headroom() < l.writeFloor+l.Segment }

// Next chooses a step and counts it as under way, until Done.
func (l *Ledger) Next(segments []Segment) Step {
	step := l.choose(segments)
	// Garbage that is being deleted may be all that is missing, and so may what is set aside for buffered batches.
	settled := l.Garbage() == 0 && (l.exhausted || l.Buffered == [2]Batch{})
	if l.exhausted = step.Action == Rest && l.blocked() && settled; l.exhausted {
		step = l.lastResort(segments)
		l.exhausted = step.Action == Rest
	}
	return l.start(step)
}

// NextOfCheckpoint is Next for a volume that is closing: it only carries out a checkpoint that is due and has room.
func (l *Ledger) NextOfCheckpoint() Step {
	if !l.checkpoint.running && l.checkpointDue() {
		return l.start(Step{Action: BeginCheckpoint})
	}
	return l.start(l.slice())
}

func (l *Ledger) start(step Step) Step {
	if l.step, l.written = step, 0; step.Action == BeginCheckpoint {
		l.checkpoint = progress{running: true, workBefore: l.Work(l.Log.Replay)}
	}
	return step
}

// Wrote counts bytes that the step added to the log.
func (l *Ledger) Wrote(bytes int64) {
	if l.written += bytes; l.step.Action == ExtendCheckpoint {
		l.checkpoint.written += bytes
	}
}

// Done ends the step. It comes before a pass's victims are dropped, or they would be counted as free twice.
func (l *Ledger) Done() { l.step, l.written = Step{}, 0 }

// CheckpointDone ends the checkpoint.
func (l *Ledger) CheckpointDone() { l.checkpoint = progress{} }

// blocked reports whether writes or the checkpoint wait for room.
func (l *Ledger) blocked() bool {
	return l.Headroom() < l.writeFloor || l.checkpoint.running && l.slice().Action == Rest
}

// slice returns the checkpoint's next step, if one is under way and has room.
func (l *Ledger) slice() Step {
	cost := l.sliceCost(SliceChunks, l.Log.Map)
	if !l.checkpoint.running || l.roomWithin(l.limit()) < cost+l.cleaning {
		return Step{}
	}
	return Step{Action: ExtendCheckpoint, Chunks: SliceChunks, Cost: cost}
}

func (l *Ledger) choose(segments []Segment) Step {
	short, room := l.short(), l.roomWithin(l.limit())
	anyDead := slices.ContainsFunc(segments, Segment.Dead)
	if anyDead && short {
		return Step{Action: Drop}
	}
	// Keeping the checkpoint within its room also bounds what a restart loads.
	if l.footprint(l.Log.Checkpoint) > l.checkpointRoom(l.Log.Map) {
		if step := l.pursue(l.shrinkCheckpoint(), segments, room); step.Action != Rest {
			return step
		}
	}
	if !l.checkpoint.running && (l.checkpointDue() || l.Log.Snapshots.LooseLeaves > 0 && l.blocked()) {
		return Step{Action: BeginCheckpoint}
	}
	slice := l.slice()
	if slice.Action != Rest && (!short || l.replayTooLong()) {
		return slice
	}
	// What replaced a dead segment while degraded has fewer copies than it.
	if anyDead && !l.Degraded {
		return Step{Action: Drop}
	}
	for _, goal := range l.goals() {
		if step := l.pursue(goal, segments, room); step.Action != Rest {
			return step
		}
		// A checkpoint under way may bring better victims than a lesser goal would settle for.
		if slice.Action != Rest {
			break
		}
	}
	return slice
}

// lastResort goes past the budget, and lets the checkpoint have the cleaner's room. A pass leaves that of a trim.
func (l *Ledger) lastResort(segments []Segment) Step {
	room := l.roomWithin(l.Disk)
	if step := l.pursue(l.reclaim(0), segments, room-l.batchCost(l.trimOf(l.TrimPages()))); step.Action != Rest {
		return step
	}
	if cost := l.sliceCost(1, l.Log.Unsaved); l.checkpoint.running && cost <= room {
		return Step{Action: ExtendCheckpoint, Chunks: 1, Cost: cost}
	}
	return Step{}
}
