package volume

import (
	"cmp"
	"slices"
	"time"

	"github.com/ecvolume/ecvolume/internal/base/pause"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

const (
	maintainInterval = time.Second
	// idleAfter is how long after the last write the volume starts to shrink.
	idleAfter = 5 * time.Second
	// maxStripes bounds the memory that small stripes take, beside a share for large volumes.
	maxStripes = 1 << 18
)

// maintain writes checkpoints, cleans and deletes garbage until the volume closes.
func (v *Volume) maintain() {
	ticker := time.NewTicker(maintainInterval)
	defer ticker.Stop()
	for {
		v.mu.Lock()
		closing, work := v.closing, v.nextWork()
		v.mu.Unlock()
		switch {
		case closing || v.Err() != nil:
			return
		case work == nil:
			select {
			case <-v.cleaner:
			case <-ticker.C:
			case <-v.Done():
			}
		default:
			if err := work(); err != nil && v.Err() == nil {
				v.options.Log.V(1).Info("Cleaning has to wait", "reason", err.Error())
				_ = pause.For(v.life, maintainInterval)
			}
		}
	}
}

// An urge says which segments are worth cleaning now.
type urge struct {
	// minWaste is the least share of a segment that cleaning it must free.
	minWaste float64
	// perStripe is counted as waste, to merge small stripes for the memory's sake.
	perStripe int64
	// casual cleaning never pays for a checkpoint that it would not soon win back.
	casual bool
}

// urge needs mu held.
func (v *Volume) urge() (urge, bool) {
	c, s := v.catalog, v.sizing
	live := c.livePages * pageSize / s.k
	crowding := max(c.stripes/(maxStripes+c.livePages/256), int64(len(c.segments))/(4*segmentsPerVolume+4*live/s.segment))
	switch {
	case v.pressed():
		return urge{minWaste: 0.02}, true
	// Cleaning while degraded would leave fewer copies of what it moves.
	case crowding > 1 || crowding > 0 && !v.degraded:
		return urge{minWaste: 0.02, perStripe: pageSize}, true
	case v.degraded:
		return urge{}, false
	case time.Since(v.lastWrite) >= idleAfter:
		return urge{minWaste: 0.02}, v.used() > live+live/20
	}
	return urge{minWaste: 0.75, casual: true}, v.used() > 2*live+4*s.segment
}

// A candidate is a segment with the bytes that cleaning it would free.
type candidate struct {
	*segment
	waste int64
	share float64
}

// nextWork decides what to do next, if anything. It needs mu held.
func (v *Volume) nextWork() func() error {
	checkpoint := func() error { return v.checkpoint(incremental) }
	if v.checkpointDue() {
		return checkpoint
	}
	urge, ok := v.urge()
	if !ok {
		return nil
	}
	all := v.candidates(urge)
	// A segment that a restart would replay can go only after a checkpoint.
	ready := slices.DeleteFunc(slices.Clone(all), func(c candidate) bool { return v.catalog.replays(c.segment) })
	victims := v.chooseVictims(ready)
	if len(all) > len(ready) && v.room() >= v.wholeCheckpointCost() {
		var waiting int64
		for _, c := range all {
			if v.catalog.replays(c.segment) {
				waiting += c.waste
			}
		}
		pays := v.catalog.replays(all[0].segment) && waiting >= max(8*v.dirtyCheckpointCost(), 2*v.sizing.segment)
		if pays || victims == nil && !urge.casual && v.chooseVictims(all) != nil {
			return checkpoint
		}
	}
	if victims == nil {
		return nil
	}
	return func() error { return v.clean(victims) }
}

// candidates returns the segments that are worth cleaning, the emptiest first.
func (v *Volume) candidates(urge urge) (found []candidate) {
	now := time.Now()
	for _, s := range v.catalog.segments {
		size := s.Length + s.overhang + v.sizing.perFile
		waste := size - v.sizing.cost(s.live) + urge.perStripe*(int64(len(s.stripes))-s.live/v.sizing.stripePages)
		share := float64(waste) / float64(size)
		if s.Kind == shardset.DataSegment && s.Length > 0 && share >= urge.minWaste && (s.live == 0 || now.After(s.stuckUntil)) {
			found = append(found, candidate{s, waste, share})
		}
	}
	slices.SortStableFunc(found, func(a, b candidate) int { return cmp.Compare(b.share, a.share) })
	return found
}

// chooseVictims returns one pass's worth of segments, or nil if moving their pages would free nothing.
func (v *Volume) chooseVictims(candidates []candidate) (victims []*segment) {
	room := v.room() - v.wholeCheckpointCost() - 2*v.sizing.padding
	var moved, freed int64
	for _, c := range candidates {
		cost := v.sizing.cost(c.live)
		if c.live > 0 && (moved+cost > room || moved > 0 && moved+cost > v.passRoom()) {
			break
		}
		victims, moved, freed = append(victims, c.segment), moved+cost, freed+c.waste
	}
	if moved > 0 && freed <= 2*v.sizing.padding {
		victims = slices.DeleteFunc(victims, func(s *segment) bool { return s.live > 0 })
	}
	if len(victims) == 0 {
		return nil
	}
	return victims
}
