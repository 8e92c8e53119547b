package catalog

import (
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/ledger"
)

// Totals sums up the log for the ledger.
func (c *Catalog) Totals() ledger.Totals {
	c.mu.Lock()
	defer c.mu.Unlock()
	totals := c.totals
	totals.Map.Add(c.pages.whole, +1)
	totals.Unsaved.Add(c.pages.dirty, +1)
	totals.Snapshots = ledger.Snapshots{Count: c.pages.layers.SnapshotCount(), HeldPages: c.pages.held, LooseLeaves: c.pages.loose}
	return totals
}

// Accounts appends the account of each segment that is neither empty nor opaque.
func (c *Catalog) Accounts(accounts []ledger.Segment, now time.Time) []ledger.Segment {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, s := range c.segments {
		if s.Length > 0 && !s.opaque {
			account := c.account(s)
			account.Unreadable = now.Before(s.unreadableUntil)
			accounts = append(accounts, account)
		}
	}
	return accounts
}

func (c *Catalog) account(s *segment) ledger.Segment {
	items := s.tables
	items.Add(*c.pages.homedIn(s.slot), +1)
	return ledger.Segment{
		Number: s.ID.Number, Checkpoint: !s.isData(), Bytes: s.Length + s.overhang,
		LivePages: s.live, Stripes: int64(len(s.table)), Items: items, Replayed: c.replays(s),
	}
}

// Memory returns the bytes that the map and the tables take.
func (c *Catalog) Memory() int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	// Appending leaves a table up to a third larger than it needs.
	return c.pages.memory + c.totals.Map.Stripes*stripeRefBytes*4/3
}

// AddOverhang charges a segment with bytes that shards may hold past its length.
func (c *Catalog) AddOverhang(number uint64, bytes int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	s := c.byNumber(number)
	c.update(s, func() { s.overhang += bytes })
}

// Overhang returns the sum of those over all segments.
func (c *Catalog) Overhang() (bytes int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, s := range c.segments {
		bytes += s.overhang
	}
	return bytes
}

// MarkUnreadable keeps the cleaner from a segment until some time. It reports whether the segment has live pages.
func (c *Catalog) MarkUnreadable(number uint64, until time.Time) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	s := c.byNumber(number)
	if s != nil {
		s.unreadableUntil = until
	}
	return s != nil && s.live > 0
}

func (c *Catalog) update(s *segment, change func()) {
	c.count(s, -1)
	change()
	c.count(s, +1)
}

// count adds a segment to the totals, or takes it out of them.
func (c *Catalog) count(s *segment, sign int64) {
	t := &c.totals
	add := func(e *ledger.Extent) { e.Segments, e.Bytes = e.Segments+sign, e.Bytes+sign*(s.Length+s.overhang) }
	if add(&t.All); s.opaque {
		return
	}
	if !s.isData() {
		add(&t.Checkpoint)
		return
	}
	t.Map.Add(s.tableSize(), sign)
	// An empty table does not keep its home from being dropped.
	if s.tableHome == noHome || len(s.table) == 0 {
		t.Unsaved.Add(s.tableSize(), sign)
	} else {
		c.slots[s.tableHome].tables.Add(s.tableSize(), sign)
	}
	if c.replays(s) && s.Length > 0 {
		t.Replay.Segments += sign
		t.Replay.Bytes += sign * s.Length
		t.Replay.Stripes += sign * s.applied
		t.Replay.Changes += sign * s.changes
	}
}

func (c *Catalog) countLive(r run, sign int64) {
	if r.at.stored() {
		c.slots[r.at.slot()].live += sign * r.count
		c.totals.LivePages += sign * r.count
	}
}
