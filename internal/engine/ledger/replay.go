package ledger

// A Replay counts what a restart would apply after loading the checkpoint.
type Replay struct {
	Bytes, Segments, Stripes int64
	// Changes is the leaves that ops touch, counted for each op.
	Changes int64
}

// Work is measured in changes to the map, of which a core makes a few million each second.
const (
	// stripeWork is for reading a header from a shard's disk.
	stripeWork = 128
	// segmentsInLimit makes each segment count, for its round trip.
	segmentsInLimit = 1 << 14
)

// A checkpoint comes sooner than the limit demands, after 16 of the smallest segments (256 MiB), 8,192 stripes or
// 64 segments, if it then is at most 1/32 of what was written.
const (
	earlySegmentsOfData = 16
	scalePerEarlyStripe = 2048
	earlySegments       = 64
	writesPerCheckpoint = 32
)

// progress is a checkpoint's.
type progress struct {
	running    bool
	workBefore int64 // the replay's, when it began
	written    int64
}

// ReplayLimit returns the work at which requests wait, whatever the size of the volume: 16 million changes, or
// 131,072 stripes. What is buffered and one pass of the cleaner may come on top.
func (s *Sizes) ReplayLimit() int64 { return s.shape.Scale.bytes() }

// Work returns the effort of a replay.
func (s *Sizes) Work(r Replay) int64 {
	return r.Changes + r.Stripes*stripeWork + r.Segments*s.ReplayLimit()/segmentsInLimit
}

// checkpointDue begins one at half of the limit, and so leaves the other half to what is written meanwhile.
func (l *Ledger) checkpointDue() bool {
	replay, scale := l.Log.Replay, l.shape.Scale.bytes()
	long := replay.Bytes >= earlySegmentsOfData*scale/int64(l.shape.K) ||
		replay.Stripes >= scale/scalePerEarlyStripe || replay.Segments >= earlySegments
	cheap := replay.Bytes >= writesPerCheckpoint*l.mapCost(l.Log.Unsaved)
	unsaved, _ := l.Log.Unsaved.Bytes()
	return long && cheap || l.UnsavedLimit > 0 && unsaved >= l.UnsavedLimit || l.Work(replay) >= l.ReplayLimit()/2
}

// replayTooLong hands out that half as the checkpoint advances. So a large one slows writes down, and does not stop
// them for its last minute.
func (l *Ledger) replayTooLong() bool {
	const headStart = 1.0 / 8
	work := l.Work(l.Log.Replay)
	if work >= l.ReplayLimit() {
		return true
	}
	if !l.checkpoint.running {
		return false
	}
	done := min(1, float64(l.checkpoint.written)/float64(l.mapCost(l.Log.Map)+1))
	return float64(work-l.checkpoint.workBefore) > float64(l.ReplayLimit()/2)*(headStart+(1-headStart)*done)
}
