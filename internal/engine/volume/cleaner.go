package volume

import (
	"cmp"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/catalog"
	"github.com/ecvolume/ecvolume/internal/engine/lineage"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

// unreadablePause is how long the cleaner leaves a segment alone that it could not read. Trying again costs little,
// and a shard may be back or the pages trimmed.
const unreadablePause = 20 * time.Second

// A cleaner moves pages out of old segments, into full stripes.
type cleaner struct {
	*life
	log   *logWriter
	moved atomic.Int64 // bytes
	// broken has the segments that were logged as having lost pages.
	broken map[uint64]bool

	// The stripe that is being gathered.
	runs    []catalog.Run
	pages   int64
	payload []byte
	// rehearsing means that stripes are only read.
	rehearsing bool
}

// clean moves the live pages out of some segments. It stops at one that it cannot empty, which would free nothing.
func (c *cleaner) clean(victims []uint64, readFirst bool) error {
	defer func() { c.payload = nil }()
	if readFirst {
		c.rehearsing = true
		err := c.move(victims)
		if c.rehearsing = false; err != nil {
			return err
		}
	}
	if err := c.move(victims); err != nil {
		return err
	}
	// Pages that no descriptor names would bring the same pass back for ever.
	for _, number := range victims {
		if c.log.catalog.LivePages(number) > 0 {
			return c.leave(number, fmt.Errorf("%w: the map has pages that the segment's stripes do not", ErrLost))
		}
	}
	return nil
}

func (c *cleaner) move(victims []uint64) error {
	defer c.reset()
	for _, number := range victims {
		if err := c.moveLivePages(number); err != nil {
			return err
		}
	}
	return c.send()
}

// evacuate moves the given runs of a segment, as far as they are still live.
func (c *cleaner) evacuate(runs []catalog.Run) error {
	defer c.reset()
	if err := c.gather(c.log.catalog.StillLive(runs)); err != nil {
		return err
	}
	return c.send()
}

// moveLivePages learns from a segment's descriptors which pages it has, and moves those the map still points at.
func (c *cleaner) moveLivePages(number uint64) error {
	segment, _ := c.log.catalog.Segment(number)
	if c.log.catalog.LivePages(number) == 0 {
		return nil
	}
	at := catalog.Place{Segment: number}
	for stripe, err := range c.group.Stripes(c.ctx, segment, 0) {
		var changes catalog.Ops
		if err == nil {
			changes, err = decodeChanges(c.group, segment.ID, stripe)
		}
		if err != nil {
			return c.leave(number, err)
		}
		if err := c.gather(c.log.catalog.StillLive(changes.Runs(at))); err != nil {
			return err
		}
		at.Index += changes.Written()
	}
	return nil
}

// leave keeps the cleaner from a segment for a while, so that it gets on with the others.
func (c *cleaner) leave(number uint64, cause error) error {
	if c.Err() != nil || !c.log.catalog.MarkUnreadable(number, time.Now().Add(unreadablePause)) {
		return cause
	}
	c.log.space.noteUnreadable(cause)
	if !shardset.IsUnavailable(cause) && !c.broken[number] {
		c.broken[number] = true
		c.options.Log.Error(cause, "The cleaner keeps a segment that it cannot read", "segment", number)
	}
	return cause
}

func (c *cleaner) reset() { c.runs, c.pages = c.runs[:0], 0 }

func (c *cleaner) gather(runs []catalog.Run) error {
	limit := c.log.stripes.StripePages
	for _, rest := range runs {
		for rest.Count > 0 {
			var part catalog.Run
			part, rest = rest.Cut(limit - c.pages)
			if c.runs, c.pages = append(c.runs, part), c.pages+part.Count; c.pages == limit {
				if err := c.send(); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

// send reads the gathered pages, and appends those that nobody has changed meanwhile.
func (c *cleaner) send() error {
	defer c.reset()
	if c.pages == 0 {
		return nil
	}
	unread := c.read()
	if c.rehearsing {
		_, _, err := c.sortOut(unread)
		return err
	}
	var failure error
	err := c.log.inTurn(func() error {
		// With the turn held the map cannot change, and batches still in memory will land after this stripe.
		changes, kept, err := c.sortOut(unread)
		if failure = err; err != nil || len(changes) == 0 {
			return nil
		}
		c.moved.Add(int64(len(kept)))
		d := c.log.draftData(changes, kept)
		d.maintenance = true
		return c.log.append(d)
	})
	return cmp.Or(err, failure)
}

// read fills the payload, and returns why some of its pages could not be.
func (c *cleaner) read() (unread map[int64]error) {
	if c.payload == nil {
		c.payload = make([]byte, c.log.stripes.PayloadSize())
	}
	plan := c.log.catalog.PlanRuns(c.runs, c.payload)
	unread = map[int64]error{}
	note := func(r Range, cause error) {
		for page := r.Offset / pageSize; page*pageSize < r.Offset+r.Length; page++ {
			// A page is lost as soon as any part of it is.
			if !errors.Is(unread[page], ErrLost) {
				unread[page] = cause
			}
		}
	}
	for _, r := range plan.Lost {
		note(r, ErrLost)
	}
	for _, gap := range c.group.Read(c.ctx, plan.Extents) {
		note(rangeOf(plan, gap), gap.Err)
	}
	return unread
}

// sortOut packs the pages that are still live at the start of the payload. Only a recovery gives up unread ones.
func (c *cleaner) sortOut(unread map[int64]error) (changes catalog.Ops, kept []byte, err error) {
	kept = c.payload[:0]
	var (
		first int64 // of the run, in the payload
		stamp lineage.Stamp
	)
	for _, gathered := range c.runs {
		for _, live := range c.log.catalog.StillLive([]catalog.Run{gathered}) {
			if live.Stamp != stamp {
				changes, stamp = append(changes, catalog.DateOp(live.Stamp)), live.Stamp
			}
			for page := live.Page; page < live.Page+live.Count; page++ {
				switch at := first + page - gathered.Page; {
				case unread[at] == nil:
					changes.Add(catalog.Write, page, 1)
					kept = append(kept, c.payload[at*pageSize:][:pageSize]...)
				case c.options.AcceptLoss && c.givesUpOn(unread[at]):
					changes.Add(catalog.Lose, page, 1)
				default:
					return nil, nil, c.leave(live.Segment, unread[at])
				}
			}
		}
		first += gathered.Count
	}
	return changes, kept, nil
}
