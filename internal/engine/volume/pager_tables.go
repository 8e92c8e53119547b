package volume

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sort"
	"sync"

	"github.com/ecvolume/ecvolume/internal/engine/catalog"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// A window written at random has pages in every segment, so the tables cannot be cut to it. They are read as needed.

// A tableIndex says where a checkpoint has them, by segment and then in the order of the log.
type tableIndex []tablePlace

type tablePlace struct {
	catalog.StoredTable
	chunk *storedChunk
}

func (x chunkIndex) tables(checkpoint []shardset.Segment) (index tableIndex) {
	for _, s := range checkpoint {
		for _, chunk := range x[s] {
			for _, table := range chunk.Tables {
				index = append(index, tablePlace{table, chunk})
			}
		}
	}
	slices.SortStableFunc(index, func(a, b tablePlace) int { return cmp.Compare(a.Segment, b.Segment) })
	return index
}

func (x tableIndex) find(segment uint64) (tablePlace, bool) {
	after := sort.Search(len(x), func(i int) bool { return x[i].Segment > segment })
	if after == 0 || x[after-1].Segment != segment {
		return tablePlace{}, false
	}
	return x[after-1], true
}

// tableBatch bounds the stored bytes of the tables that one read fetches at a time.
const tableBatch = 128 << 10

// A tableCache keeps tables up to a limit. It evicts at random, which suits pages that are scattered.
type tableCache struct {
	*life
	limit int64

	mu     sync.Mutex
	tables map[uint64]catalog.Table
	memory int64
}

// place takes the Unplaced reads out of a plan. If it cannot read the tables, it also returns their segments.
func (c *tableCache) place(ctx context.Context, plan *catalog.Plan, index tableIndex) (unread []shardset.Segment, _ error) {
	reads := plan.Unplaced
	plan.Unplaced = nil
	slices.SortStableFunc(reads, func(a, b catalog.Unplaced) int { return a.Segment.Compare(b.Segment) })
	for len(reads) > 0 {
		var (
			found         = map[uint64]catalog.Table{}
			missing       []tablePlace
			count, stored int
		)
		for ; count < len(reads); count++ {
			number := reads[count].Segment.Number
			if _, seen := found[number]; seen {
				continue
			}
			if stored >= tableBatch {
				break
			}
			// Without a table the pages count as lost.
			if found[number] = c.get(number); found[number] == nil {
				if place, listed := index.find(number); listed {
					missing, stored = append(missing, place), stored+int(place.Size)
				}
			}
		}
		if unread, err := c.fetch(ctx, missing, found); err != nil {
			return unread, err
		}
		for _, read := range reads[:count] {
			plan.Place(read, found[read.Segment.Number])
		}
		reads = reads[count:]
	}
	return nil, nil
}

func (c *tableCache) fetch(ctx context.Context, places []tablePlace, into map[uint64]catalog.Table) (unread []shardset.Segment, _ error) {
	if len(places) == 0 {
		return nil, nil
	}
	extents := make([]shardset.Extent, len(places))
	for i, place := range places {
		extents[i] = shardset.Extent{
			Segment: place.chunk.segment.ID, Layout: place.chunk.layout, Offset: int(place.Offset), Into: make([]byte, place.Size),
		}
	}
	if gaps := c.group.Read(ctx, extents); len(gaps) > 0 {
		for _, gap := range gaps {
			unread = append(unread, places[gap.Extent].chunk.segment)
		}
		return unread, shardset.Worst(gaps)
	}
	for i, place := range places {
		table, err := catalog.DecodeTable(extents[i].Into)
		if err != nil {
			return nil, fmt.Errorf("%w: the table of segment %d is malformed", shardserver.ErrDamaged, place.Segment)
		}
		into[place.Segment] = table
		c.put(place.Segment, table)
	}
	return nil, nil
}

func (c *tableCache) get(segment uint64) catalog.Table {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.tables[segment]
}

func (c *tableCache) put(segment uint64, table catalog.Table) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.tables == nil {
		c.tables = map[uint64]catalog.Table{}
	}
	c.memory += table.Memory() - c.tables[segment].Memory()
	c.tables[segment] = table
	for number, evicted := range c.tables {
		if c.memory <= c.limit {
			break
		}
		c.memory -= evicted.Memory()
		delete(c.tables, number)
	}
}
