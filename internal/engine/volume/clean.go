package volume

import (
	"errors"
	"slices"
	"time"
)

// stuckFor is how long the cleaner leaves a segment alone whose pages it could not read.
const stuckFor = 10 * time.Minute

// clean moves the live pages out of some segments, and drops every segment that is then no longer needed.
func (v *Volume) clean(victims []*segment) error {
	for _, victim := range victims {
		if err := v.moveLivePages(victim); errors.Is(err, ErrLost) {
			v.noteStuck(victim, err)
		} else if err != nil {
			v.mover.reset()
			return err
		}
	}
	return v.finishMove()
}

func (v *Volume) finishMove() error {
	if err := v.sendMove(); err != nil {
		return err
	}
	return v.dropAndCommit(func(c *catalog) { c.drop(func(s *segment) bool { return !c.needed(s) }) })
}

func (v *Volume) noteStuck(s *segment, cause error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if time.Now().After(s.stuckUntil) {
		v.options.Log.Error(cause, "The cleaner keeps a segment that it cannot read", "segment", s.ID.String())
		s.stuckUntil = time.Now().Add(stuckFor)
	}
}

// moveLivePages learns from a segment's descriptors which pages it has, and moves those the map still points at.
func (v *Volume) moveLivePages(s *segment) error {
	v.mu.Lock()
	listed, left := s.Segment, s.live
	v.mu.Unlock()
	if left == 0 {
		return nil
	}
	at := locate(s.slot, 0)
	for stripe, err := range v.group.Stripes(v.life, listed, 0) {
		if err != nil {
			return err
		}
		changes, err := v.decodeChanges(s, stripe)
		if err != nil {
			return err
		}
		var live []run
		v.mu.Lock()
		for write := range changes.writes(at) {
			live = v.catalog.appendStillAt(live, write)
		}
		v.mu.Unlock()
		if err := v.move(live); err != nil {
			return err
		}
		at = at.after(changes.written())
	}
	return nil
}

// appendStillAt appends the parts of a run that the map agrees with.
func (c *catalog) appendStillAt(runs []run, old run) []run {
	for r := range c.pages.runs(old.page, old.count) {
		if r.at == old.at.after(r.page-old.page) {
			runs = append(runs, r)
		}
	}
	return runs
}

// A mover gathers pages from old segments into full stripes. Only one goroutine cleans, and it alone drops
// segments that hold pages, so their slots stay valid until the move is sent.
type mover struct {
	runs    []run
	pages   int64
	payload []byte
}

func (m *mover) reset() { m.runs, m.pages = m.runs[:0], 0 }

func (v *Volume) move(runs []run) error {
	m, limit := &v.mover, v.currentSizing().stripePages
	for _, r := range runs {
		for r.count > 0 {
			part := r.within(r.page, r.page+limit-m.pages)
			m.runs, m.pages, r = append(m.runs, part), m.pages+part.count, r.within(part.end(), r.end())
			if m.pages == limit {
				if err := v.sendMove(); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

func (v *Volume) currentSizing() sizing {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.sizing
}

// sendMove reads the gathered pages, and appends those that nobody has changed meanwhile.
func (v *Volume) sendMove() error {
	m := &v.mover
	defer m.reset()
	if m.pages == 0 {
		return nil
	}
	unread, err := v.readMove()
	if err != nil {
		return err
	}
	return v.inTurn(func() error {
		// With the turn held the map cannot change, and batches still in memory will land after this stripe.
		var (
			changes ops
			stuck   []*segment
			next    int64
			kept    = m.payload[:0]
		)
		for _, r := range m.runs {
			for page := r.page; page < r.end(); page, next = page+1, next+1 {
				switch {
				case v.catalog.pages.get(page) != r.at.after(page-r.page):
				case !unread[next]:
					changes.add(opWrite, page, 1)
					kept = append(kept, m.payload[next*pageSize:][:pageSize]...)
				case v.options.AcceptLoss:
					changes.add(opLose, page, 1)
				default:
					stuck = append(stuck, v.catalog.slots[r.at.slot()])
				}
			}
		}
		for _, s := range slices.Compact(stuck) {
			v.noteStuck(s, ErrLost)
		}
		v.mu.Lock()
		v.cleaned += int64(len(kept))
		v.mu.Unlock()
		return v.append(v.draftData(changes, kept))
	})
}

// readMove fills the mover's payload, and returns which of its pages are lost.
func (v *Volume) readMove() (unread map[int64]bool, err error) {
	m := &v.mover
	if m.payload == nil {
		m.payload = v.currentSizing().newPayload()
	}
	m.payload = m.payload[:m.pages*pageSize]
	var (
		plan   readPlan
		offset int64
	)
	v.mu.Lock()
	for _, r := range m.runs {
		plan.addRun(v.catalog, r.at, 0, m.payload[offset:][:r.count*pageSize], offset)
		offset += r.count * pageSize
	}
	v.mu.Unlock()
	if err := v.addGaps(&plan, v.group.Read(v.life, plan.extents)); err != nil {
		return nil, err
	}
	unread = map[int64]bool{}
	for _, r := range plan.lost {
		for page := r.Offset / pageSize; page*pageSize < r.Offset+r.Length; page++ {
			unread[page] = true
		}
	}
	return unread, nil
}
