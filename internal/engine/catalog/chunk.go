package catalog

import (
	"slices"

	"github.com/ecvolume/ecvolume/internal/engine/ledger"
	"github.com/ecvolume/ecvolume/internal/engine/lineage"
	"github.com/ecvolume/ecvolume/internal/engine/wire"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// A Chunk is one stripe of a checkpoint. Its payload is a list of these items, all in unsigned varints:
//
//	leaf   | 1 | leaf number | entry count | for each: pages since the entry before, count, segment number, index |
//	table  | 2 | segment number | stripe count | for each: block offset minus the one before, sub-symbol size ÷ 64, pages |
//	stamped leaf  | 3 | oldest stamp | stamp | leaf number and so on, as for a leaf |
//
// Each replaces what earlier ones said of that segment, or of those pages with those stamps. Segment number 0 stands
// for lost pages, or with the index 1 for trimmed ones.
//
// Its descriptor is the payload's size, then an outline in the form of ops: for each leaf a trim of all of it,
// and then which pages have data or are lost. Unlike the payload, that survives the loss of any shards but one.
// See outline.go for stamps.
type Chunk struct {
	Payload []byte

	outline outline
	size    ledger.MapSize
	leaves  []numberedLeaf
	tables  []uint64
}

type numberedLeaf struct {
	leaf
	number int64
}

const (
	leafTag        = 1
	tableTag       = 2
	stampedLeafTag = 3

	trimmedIndex = 1
)

// Descriptor returns the chunk's descriptor.
func (ch *Chunk) Descriptor() []byte { return ch.outline.ops.Encode(wire.Append(nil, len(ch.Payload))) }

// A Sweep goes once over the tables and the leaves, and picks some.
type Sweep struct {
	// Either it picks what is unsaved, of tables only those below a number, or it picks what is in some segments.
	tablesBelow uint64
	homes       []uint64

	nextTable uint64
	nextLeaf  int64
	// nextStamp goes on in that column. Fusing only raises a leaf's stamp, so it moves nothing behind the sweep.
	nextStamp lineage.Stamp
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
	*ch = Chunk{Payload: ch.Payload[:0], outline: outline{ops: ch.outline.ops[:0]}}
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
	for number, col := range c.pages.columns(sweep.nextLeaf, end) {
		if c.untidy > 0 {
			c.pages.removeUnneeded(col)
		}
		for i, _ := col.find(sweep.nextStamp); i < len(col.leaves); i++ {
			l, layer := col.leaves[i], c.pages.layers.Of(col.leaves[i].stamp)
			if !homes[int(l.home)] && (sweep.homes != nil || !l.dirty || ch.covers(c.pages.layers, number, l.stamp)) {
				continue
			}
			sweep.nextLeaf, sweep.nextStamp = number, l.stamp+1
			// A pass over the checkpoint's segments was given room only for what they hold.
			if sweep.homes == nil && c.pages.markLoose(col, layer) {
				c.pages.pruneLayer(col, layer)
				c.pages.recountHeld(number, col)
				l, _ = c.pages.fused(col, layer)
			}
			ch.addLeaf(c, numberedLeaf{l, number})
			return
		}
		sweep.nextStamp = 0
	}
	sweep.nextLeaf = end
}

// covers reports whether the chunk has a fused leaf that one in its last column went into.
func (ch *Chunk) covers(layers *lineage.Layers, number int64, stamp lineage.Stamp) bool {
	for i := len(ch.leaves) - 1; i >= 0 && ch.leaves[i].number == number; i-- {
		if layers.Of(ch.leaves[i].stamp) == layers.Of(stamp) {
			return true
		}
	}
	return false
}

func (ch *Chunk) addLeaf(c *Catalog, l numberedLeaf) {
	ch.leaves = append(ch.leaves, l)
	ch.size.Add(l.size(), +1)
	ch.outline.add(l)
	if l.stamp == 0 {
		ch.Payload = wire.Append(ch.Payload, leafTag)
	} else {
		ch.Payload = wire.Append(ch.Payload, stampedLeafTag, l.oldest, l.stamp)
	}
	ch.Payload = wire.Append(ch.Payload, l.number, int64(len(l.entries)))
	end := l.number * leafPages
	for _, e := range l.entries {
		r := e.unpack(l.number)
		place := c.placeOf(r.at)
		if r.at == trimmed {
			place.Index = trimmedIndex
		}
		ch.Payload = wire.Append(ch.Payload, uint64(r.page-end), uint64(r.count), place.Segment, uint64(place.Index))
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
		// Its snapshot may have been deleted while the chunk waited for room.
		if c.pages.layers.Of(l.stamp) != nil {
			l.home, l.dirty = uint32(home.slot), l.loose
			c.pages.replace(c.pages.column(l.number), l.leaf, nil)
		}
	}
	for _, number := range ch.tables {
		if s := c.byNumber(number); s != nil {
			c.update(s, func() { s.tableHome = home.slot })
		}
	}
}
