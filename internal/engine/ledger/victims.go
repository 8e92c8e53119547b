package ledger

import (
	"cmp"
	"slices"
)

// A candidate is a segment that a goal would have cleaned.
type candidate struct {
	*Segment
	worth, cost int64
	density     float64 // of worth, in its bytes
}

// pursue returns a pass for the goal, or the checkpoint that must come first, or Rest.
func (l *Ledger) pursue(g goal, segments []Segment, room int64) Step {
	readFirst := room < l.cleaning
	if room = min(room, l.passRoom); g.mayGrow {
		room = min(room, l.Headroom()-l.writeFloor)
	}
	all := l.candidates(g, segments)
	ready := slices.DeleteFunc(slices.Clone(all), func(c candidate) bool { return c.Replayed })
	step := l.pass(g, ready, room)
	step.ReadFirst = readFirst && step.Action == Clean
	if l.checkpoint.running || len(ready) == len(all) {
		return step
	}
	if !g.mayGrow && l.checkpointPays(all) || step.Action == Rest && !g.optional && l.pass(g, all, room).Action != Rest {
		return Step{Action: BeginCheckpoint}
	}
	return step
}

// checkpointPays reports whether the best victim is held back for the replay, with much more garbage than it takes to
// release it.
func (l *Ledger) checkpointPays(candidates []candidate) bool {
	const leastReturn, leastSegments = 8, 2
	var heldBack int64
	for _, c := range candidates {
		if c.Replayed {
			heldBack += c.worth
		}
	}
	return candidates[0].Replayed && heldBack >= max(leastReturn*l.mapCost(l.Log.Unsaved), leastSegments*l.Segment)
}

// candidates returns the segments that are worth cleaning, the best first.
func (l *Ledger) candidates(g goal, segments []Segment) (found []candidate) {
	for i := range segments {
		s := &segments[i]
		if worth := g.worth(*s); worth > 0 && (!s.Unreadable || s.LivePages == 0) {
			found = append(found, candidate{s, worth, l.moveCost(*s), float64(worth) / float64(l.size(*s))})
		}
	}
	slices.SortFunc(found, func(a, b candidate) int {
		return cmp.Or(cmp.Compare(b.density, a.density), cmp.Compare(a.Number, b.Number))
	})
	return found
}

// pass takes victims of one kind: that of the best candidate, if they make a pass.
func (l *Ledger) pass(g goal, candidates []candidate, room int64) Step {
	if len(candidates) == 0 {
		return Step{}
	}
	for _, ofCheckpoint := range []bool{candidates[0].Checkpoint, !candidates[0].Checkpoint} {
		var (
			victims      []uint64
			moved, worth int64
		)
		// Victims with nothing to move need no room, and cause no padding.
		gains := func() bool { return worth > g.minWorth || len(victims) > 0 && moved == 0 }
		for _, c := range candidates {
			switch {
			case c.Checkpoint != ofCheckpoint:
			case c.cost == 0 || moved+c.cost+l.padding <= room:
				victims, moved, worth = append(victims, c.Number), moved+c.cost, worth+c.worth
			case gains():
				return l.clean(ofCheckpoint, victims, moved)
			}
		}
		if gains() {
			return l.clean(ofCheckpoint, victims, moved)
		}
	}
	return Step{}
}

func (l *Ledger) clean(ofCheckpoint bool, victims []uint64, moved int64) Step {
	step := Step{Action: Clean, Victims: victims}
	if ofCheckpoint {
		step.Action = CleanCheckpoint
	}
	if moved > 0 {
		step.Cost = moved + l.padding
	}
	return step
}
