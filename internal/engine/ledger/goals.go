package ledger

// A goal says what cleaning a segment is worth.
type goal struct {
	// worth is zero or less for a segment that is to be left alone.
	worth func(Segment) int64
	// A pass must be worth more than minWorth.
	minWorth int64
	// optional cleaning never pays for a checkpoint that it would not soon win back.
	optional bool
	// mayGrow means that a pass can cost more than it frees, so it has only the room that writes can spare.
	mayGrow bool
}

const (
	// worthwhileShare is the least garbage that a segment is cleaned for, unless writes wait for it.
	worthwhileShare = 0.02
	// cheapShare is the garbage that is cleaned beside a busy user who has room.
	cheapShare = 0.75
	// idleSlack is the inverse of the share of garbage that an idle volume keeps.
	idleSlack = 20

	// Each stripe takes memory, and each segment a place in the manifest. Small ones are merged beyond these numbers,
	// which grow with the live data.
	baseStripes, pagesPerStripe = 1 << 18, 256
	baseSegments                = 4 * segmentsPerVolume
	// smallSegments is how many small segments fit in a full one.
	smallSegments = 4
)

// goals returns what cleaning is for now, the most profitable first.
func (l *Ledger) goals() []goal {
	live := l.pagesCost(l.Log.LivePages) + l.mapCost(l.Log.Map)
	crowded := func(count, limit int64) bool { return count > 2*limit || count > limit && !l.Degraded }
	var goals []goal
	switch {
	case l.blocked():
		return []goal{l.reclaim(worthwhileShare), l.reclaim(0)}
	case l.short():
		goals = append(goals, l.reclaim(worthwhileShare))
	case l.Degraded: // cleaning would leave fewer copies of what it moves
	case l.grace > l.Wanted():
		goals = append(goals, l.reclaim(worthwhileShare))
	case l.Idle && l.Used() > live+live/idleSlack:
		goals = append(goals, l.reclaim(worthwhileShare))
	case l.Used() > 2*live+4*l.Segment:
		cheap := l.reclaim(cheapShare)
		cheap.optional = true
		goals = append(goals, cheap)
	}
	if crowded(l.Log.Map.Stripes, baseStripes+l.Log.LivePages/pagesPerStripe) {
		goals = append(goals, l.mergeStripes())
	}
	if crowded(l.Log.All.Segments, baseSegments+smallSegments*live/l.Segment) {
		goals = append(goals, l.mergeSegments())
	}
	return goals
}

func (l *Ledger) size(s Segment) int64 { return s.Bytes + l.perFile }

// moveCost bounds what a segment's live contents take elsewhere.
func (l *Ledger) moveCost(s Segment) int64 {
	if s.Checkpoint {
		return l.mapCost(s.Items)
	}
	return l.pagesCost(s.LivePages)
}

// reclaim is the goal of freeing space, from segments with at least a share of garbage.
func (l *Ledger) reclaim(share float64) goal {
	return goal{minWorth: l.padding, worth: func(s Segment) int64 {
		if garbage := l.size(s) - l.moveCost(s); float64(garbage) >= share*float64(l.size(s)) {
			return garbage
		}
		return 0
	}}
}

func (l *Ledger) shrinkCheckpoint() goal {
	anywhere := l.reclaim(worthwhileShare)
	return goal{minWorth: anywhere.minWorth, worth: func(s Segment) int64 {
		if !s.Checkpoint {
			return 0
		}
		return anywhere.worth(s)
	}}
}

func (l *Ledger) mergeStripes() goal {
	return goal{mayGrow: true, worth: func(s Segment) int64 { return s.Stripes - 2*(s.LivePages/l.StripePages+1) }}
}

// mergeSegments wants more victims than the segments that a pass and a checkpoint before it can start.
func (l *Ledger) mergeSegments() goal {
	return goal{mayGrow: true, minWorth: smallSegments - 1, worth: func(s Segment) int64 {
		if l.moveCost(s) < l.Segment/smallSegments {
			return 1
		}
		return 0
	}}
}
