package catalog

import (
	"slices"

	"github.com/ecvolume/ecvolume/internal/engine/ledger"
	"github.com/ecvolume/ecvolume/internal/engine/wire"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// A Chunk is one stripe of a checkpoint. Its payload is a list of these items, all in unsigned varints:
//
//	leaf   | 1 | leaf number | entry count | for each: pages since the entry before, count, segment number, index |
//	table  | 2 | segment number | stripe count | for each: block offset minus the one before, sub-symbol size ÷ 64, pages |
//
// Each replaces what earlier ones said of that leaf or segment. Segment number 0 stands for lost pages.
//
// Its descriptor is the payload's size, then an outline in the form of ops: for each leaf a trim of all of it,
// and then which pages have data or are lost. Unlike the payload, that survives the loss of any shards but one.
type Chunk struct {
	Payload []byte

	outline Ops
	size    ledger.MapSize
	leaves  []*leaf
	tables  []uint64
}

const (
	leafTag  = 1
	tableTag = 2
)

// Descriptor returns the chunk's descriptor.
func (ch *Chunk) Descriptor() []byte { return ch.outline.Encode(wire.Append(nil, len(ch.Payload))) }

// A Sweep goes once over the tables and the leaves, and picks some.
type Sweep struct {
	// Either it picks what is unsaved, of tables only those below a number, or it picks what is in some segments.
	tablesBelow uint64
	homes       []uint64

	nextTable uint64
	nextLeaf  int64
}

// Unsaved returns the sweep of a checkpoint that is to reflect every segment below replayFrom. A leaf may be taken
// later than that, which is harmless: replaying a stripe twice changes nothing.
func Unsaved(replayFrom uint64) *Sweep { return &Sweep{tablesBelow: replayFrom} }

// HomedIn returns the sweep that leaves some checkpoint segments with nothing that is needed.
func HomedIn(numbers ...uint64) *Sweep { return &Sweep{homes: numbers} }

// Done reports whether the sweep has come to its end.
func (s *Sweep) Done() bool { return s.nextLeaf == maxLeaves }

// Fill replaces a chunk's contents with the sweep's next items, until it is full. The map must then stay as it is
// until Saved.
func (c *Catalog) Fill(ch *Chunk, sweep *Sweep, full func(ledger.MapSize) bool) {
	*ch = Chunk{Payload: ch.Payload[:0], outline: ch.outline[:0]}
	homes := c.slotsOf(sweep.homes)
	// The lock is taken for each item, so that reads go on.
	for !sweep.Done() && !full(ch.size) {
		c.mu.Lock()
		if !c.takeTable(ch, sweep, homes) {
			c.takeLeaf(ch, sweep, homes)
		}
		c.mu.Unlock()
	}
}

func (c *Catalog) slotsOf(numbers []uint64) map[int]bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	slots := map[int]bool{}
	for _, number := range numbers {
		if s := c.byNumber(number); s != nil {
			slots[s.slot] = true
		}
	}
	return slots
}

func (c *Catalog) takeTable(ch *Chunk, sweep *Sweep, homes map[int]bool) bool {
	later := c.from(sweep.nextTable)
	i := slices.IndexFunc(later, func(s *segment) bool {
		return len(s.table) > 0 && (homes[s.tableHome] || s.tableHome == noHome && s.ID.Number < sweep.tablesBelow)
	})
	if i < 0 {
		sweep.nextTable = ^uint64(0)
		return false
	}
	ch.addTable(later[i])
	sweep.nextTable = later[i].ID.Number + 1
	return true
}

func (c *Catalog) takeLeaf(ch *Chunk, sweep *Sweep, homes map[int]bool) {
	end := min(maxLeaves, sweep.nextLeaf+leavesPerDir)
	for number, l := range c.pages.leaves(sweep.nextLeaf, end) {
		if sweep.homes == nil && l.dirty || homes[int(l.home)] {
			ch.addLeaf(c, number, l)
			sweep.nextLeaf = number + 1
			return
		}
	}
	sweep.nextLeaf = end
}

func (ch *Chunk) addLeaf(c *Catalog, number int64, l *leaf) {
	ch.leaves = append(ch.leaves, l)
	ch.size.Add(l.size(), +1)
	end := number * leafPages
	ch.Payload = wire.Append(ch.Payload, leafTag, number, int64(len(l.entries)))
	ch.outline.Add(Trim, end, leafPages)
	for _, e := range l.entries {
		r, kind := e.unpack(number), Lose
		if r.at.stored() {
			kind = Write
		}
		place := c.placeOf(r.at)
		ch.Payload = wire.Append(ch.Payload, uint64(r.page-end), uint64(r.count), place.Segment, uint64(place.Index))
		ch.outline.Add(kind, r.page, r.count)
		end = r.end()
	}
}

func (ch *Chunk) addTable(s *segment) {
	ch.tables = append(ch.tables, s.ID.Number)
	ch.size.Add(s.tableSize(), +1)
	ch.Payload = wire.Append(ch.Payload, tableTag, s.ID.Number, uint64(len(s.table)))
	var last stripeRef
	for _, stripe := range s.table {
		ch.Payload = wire.Append(ch.Payload,
			stripe.blockOffset-last.blockOffset, stripe.subSymbolSize/shardserver.SubSymbolUnit, stripe.endIndex-last.endIndex)
		last = stripe
	}
}

// Saved notes that a chunk is the next stripe of a checkpoint segment, which so becomes the home of its items.
func (c *Catalog) Saved(ch *Chunk, number uint64, layout shardserver.Layout) {
	c.mu.Lock()
	defer c.mu.Unlock()
	home := c.byNumber(number)
	c.update(home, func() { home.Length = layout.End(c.subSymbols) })
	for _, l := range ch.leaves {
		c.pages.saved(l, home.slot)
	}
	for _, number := range ch.tables {
		if s := c.byNumber(number); s != nil {
			c.update(s, func() { s.tableHome = home.slot })
		}
	}
}
