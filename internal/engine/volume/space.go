package volume

import (
	"fmt"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/go-logr/logr"

	"github.com/ecvolume/ecvolume/internal/base/size"
	"github.com/ecvolume/ecvolume/internal/engine/catalog"
	"github.com/ecvolume/ecvolume/internal/engine/ledger"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

// idleAfter is how long after the last write the volume starts to shrink.
const idleAfter = 5 * time.Second

// space keeps the ledger in step with the catalog, the shards and the clock.
type space struct {
	catalog *catalog.Catalog
	log     logr.Logger
	// changed wakes the requests that wait, and work the maintainer.
	changed signal
	work    bell

	mu       sync.Mutex
	ledger   ledger.Ledger
	accounts []ledger.Segment // as of the last plan
	// lastWrite is the last request allowed, and lastProgress the last time that maintenance wrote or deleted.
	lastWrite, lastProgress time.Time
	// unreadable is why the cleaner last had to leave a segment.
	unreadable error
	// atRest means that the last plan, for a tidy map and an idle user, found nothing to do.
	atRest bool
}

func newSpace(c *catalog.Catalog, sizes ledger.Sizes, log logr.Logger) *space {
	return &space{catalog: c, log: log, work: newBell(), ledger: ledger.Ledger{Sizes: sizes, Disk: math.MaxInt64}, lastWrite: time.Now()}
}

// lock returns the ledger, up to date. The caller unlocks mu.
func (s *space) lock() *ledger.Ledger {
	s.mu.Lock()
	s.ledger.Follow(s.catalog.Totals())
	return &s.ledger
}

// change alters the ledger in a way that may allow a request that waits.
func (s *space) change(do func(*ledger.Ledger)) {
	do(s.lock())
	s.mu.Unlock()
	s.changed.broadcast()
}

// request asks the ledger. A refusal says what to wait for.
func (s *space) request(ask func(*ledger.Ledger) ledger.Verdict) error {
	l := s.lock()
	defer s.mu.Unlock()
	verdict := ask(l)
	switch {
	case verdict == ledger.Allowed:
		s.lastWrite = time.Now()
		return nil
	case l.Exhausted():
		return s.whyExhausted()
	}
	s.work.ring()
	if verdict == ledger.ReplayTooLong {
		return errReplayLimit
	}
	return errCleaning
}

// reserve counts a batch that bypasses the buffer, if the invariant allows.
func (s *space) reserve(batch ledger.Batch) bool {
	l := s.lock()
	defer s.mu.Unlock()
	l.Buffered[1] = batch
	return l.Headroom() >= 0
}

func (s *space) noteBuffered(change func(*[2]ledger.Batch)) {
	s.change(func(l *ledger.Ledger) {
		if change(&l.Buffered); l.Urgent() {
			s.work.ring()
		}
	})
}

// plan returns the ledger's next step, which is under way until stepDone.
func (s *space) plan() (step ledger.Step) {
	l := s.lock()
	defer s.mu.Unlock()
	tidy := !s.catalog.Untidy()
	s.accounts, l.Idle = s.catalog.Accounts(s.accounts[:0], time.Now()), time.Since(s.lastWrite) >= idleAfter
	before, restedBefore := l.Exhausted(), s.atRest
	step = l.Next(s.accounts)
	if s.atRest = step.Action == ledger.Rest && l.Idle && tidy; l.Exhausted() != before || s.atRest != restedBefore {
		s.changed.broadcast()
	}
	if l.Exhausted() && !before {
		s.log.Info("There is no room for writes", "reason", s.whyExhausted().Error())
	}
	return step
}

// beginIdle has the next plan take the user for idle, without the usual delay.
func (s *space) beginIdle() {
	s.change(func(*ledger.Ledger) { s.lastWrite, s.atRest = time.Time{}, false })
	s.work.ring()
}

func (s *space) isAtRest() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.atRest
}

func (s *space) planClosing() ledger.Step {
	l := s.lock()
	defer s.mu.Unlock()
	return l.NextOfCheckpoint()
}

func (s *space) stepDone()       { s.change((*ledger.Ledger).Done) }
func (s *space) checkpointDone() { s.change((*ledger.Ledger).CheckpointDone) }

func (s *space) noteLoaded() { s.change(func(l *ledger.Ledger) { l.Loaded(l.Log) }) }

func (s *space) noteTidied() { s.change(func(*ledger.Ledger) { s.lastProgress = time.Now() }) }

func (s *space) resize(sizes ledger.Sizes) { s.change(func(l *ledger.Ledger) { l.Sizes = sizes }) }

func (s *space) noteMaintenance(bytes int64) {
	s.change(func(l *ledger.Ledger) {
		l.Wrote(bytes)
		s.lastProgress = time.Now()
	})
}

func (s *space) noteDeleted(dropped int64) {
	s.change(func(l *ledger.Ledger) {
		if dropped > l.Deleted {
			l.Deleted, s.lastProgress = dropped, time.Now()
			s.work.ring()
		}
	})
}

func (s *space) noteUnreadable(cause error) { s.change(func(*ledger.Ledger) { s.unreadable = cause }) }

// noteShards follows disks that are smaller than the budget. Writes go on while any w of them have room.
func (s *space) noteShards(view shardset.View, w int, degraded bool) {
	sizes := sortedOfWritable(view, func(s shardset.Shard) int64 { return s.UsedBytes + s.FreeBytes })
	s.change(func(l *ledger.Ledger) {
		if l.Degraded = degraded; len(sizes) >= w {
			l.Disk = sizes[len(sizes)-w]
		}
	})
}

// noteLeftovers counts what the shards of an Inventory hold beyond the catalog's segments: behind their ends, and
// as garbage that the last writer did not get to delete.
func (s *space) noteLeftovers(view shardset.View, w int) {
	listed, _ := s.catalog.Listing()
	for _, segment := range listed {
		longest := segment.Length
		for _, shard := range view.Shards {
			longest = max(longest, shard.Holding(segment.ID).Length)
		}
		s.catalog.AddOverhang(segment.ID.Number, longest-segment.Length)
	}
	garbage := sortedOfWritable(view, func(shard shardset.Shard) int64 {
		left := shard.UsedBytes
		for _, segment := range listed {
			left -= shard.Holding(segment.ID).Length
		}
		return max(0, left)
	})
	s.change(func(l *ledger.Ledger) { l.Deleted = -garbage[min(w, len(garbage))-1] })
}

func sortedOfWritable(view shardset.View, figure func(shardset.Shard) int64) (figures []int64) {
	for i := range view.Writable().Each() {
		figures = append(figures, figure(view.Shards[i]))
	}
	slices.Sort(figures)
	return figures
}

func (s *space) tight() bool {
	l := s.lock()
	defer s.mu.Unlock()
	return l.Tight()
}

func (s *space) used() int64 {
	l := s.lock()
	defer s.mu.Unlock()
	return l.Used()
}

func (s *space) disk() (wanted, present int64) {
	l := s.lock()
	defer s.mu.Unlock()
	return l.Wanted(), l.Disk
}

func (s *space) sizes() ledger.Sizes {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.ledger.Sizes
}

func (s *space) segmentLength() int64 { return s.sizes().Segment }

func (s *space) dropQuota() func(int64) bool {
	sizes := s.sizes()
	return sizes.DropQuota()
}

func (s *space) progressedAt() time.Time {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.lastProgress
}

// shortage returns an ErrNoSpace that says how much disk the volume needs.
func (s *space) shortage() error {
	l := s.lock()
	defer s.mu.Unlock()
	return describeShortage(l)
}

func describeShortage(l *ledger.Ledger) error {
	const mebibyte = 1 << 20
	more := (max(l.DiskNeeded()-l.Disk, 1) + mebibyte - 1) / mebibyte
	err := fmt.Errorf("%w: each needs %d MiB more free space for writes to go on; the volume takes %s of each, and up to %s when it is full",
		ErrNoSpace, more, size.Format(l.Used()), size.Format(l.Wanted()))
	if snapshots := l.Log.Snapshots; snapshots.Count > 0 {
		return fmt.Errorf("%w; or delete snapshots, which hold %s of data and make trims wait too", err, size.Format(snapshots.HeldPages*pageSize))
	}
	return err
}

// whyExhausted needs mu held.
func (s *space) whyExhausted() error {
	l := &s.ledger
	switch {
	case l.AtSnapshotLimit():
		return fmt.Errorf("%w as far as the volume may use them: its snapshots hold more than %s of data, so delete some", ErrNoSpace, size.Format(l.MaxHeld()))
	case l.Disk < l.DiskNeeded() && (l.Disk < l.Wanted() || !s.anyUnreadable()):
		return describeShortage(l)
	case !s.anyUnreadable():
		return fmt.Errorf("%w: the volume takes %s of each, and none of that is garbage", ErrNoSpace, size.Format(l.Used()))
	case shardset.IsUnavailable(s.unreadable):
		return fmt.Errorf("the cleaner cannot make room: %w", s.unreadable)
	}
	return fmt.Errorf("%w of segments with pages that cannot be read, until those are trimmed or given up by a recovery", ErrNoSpace)
}

func (s *space) anyUnreadable() bool {
	return slices.ContainsFunc(s.accounts, func(account ledger.Segment) bool { return account.Unreadable })
}
