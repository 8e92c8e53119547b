package volume

import (
	"context"
	"slices"

	"github.com/ecvolume/ecvolume/internal/engine/catalog"
	"github.com/ecvolume/ecvolume/internal/engine/lineage"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

// This file makes a buffer a source: its batches, over the log's catalog.

func (b *buffer) manifest() *shardset.Manifest { return &b.log.committed.Load().Manifest }

func (b *buffer) current() (*catalog.Catalog, bool) { return b.log.catalog, b.uncertain }

func (b *buffer) plan(ctx context.Context, id SnapshotID, p []byte, offset int64) (plan catalog.Plan, _ *catalog.Catalog, _ error) {
	if err := b.lease.check(ctx); err != nil {
		return plan, nil, err
	}
	stored, end, pending := b.log.catalog, offset+int64(len(p)), offset
	if id != lineage.Present {
		err := stored.PlanRead(&plan, id, p, offset)
		return plan, stored, err
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.open.ops)+len(b.sending.ops) > 0 {
		for at := offset; at < end; at += pageSize - at%pageSize {
			if contents := b.buffered(at / pageSize); contents != nil {
				if err := stored.PlanRead(&plan, id, p[pending-offset:at-offset], pending); err != nil {
					return plan, nil, err
				}
				pending = at + int64(copy(p[at-offset:], contents[at%pageSize:]))
			}
		}
	}
	err := stored.PlanRead(&plan, id, p[pending-offset:], pending)
	return plan, stored, err
}

// buffered returns a page that may have changed since the map's time, or nil. It needs mu held.
func (b *buffer) buffered(page int64) []byte {
	if contents := b.open.page(page); contents != nil {
		return contents
	}
	return b.sending.page(page)
}

// explain has nothing to add: only this writer drops segments.
func (b *buffer) explain(context.Context, []shardset.Segment) error { return nil }

func (b *buffer) query(_ context.Context, within Range, ask question) ([]Range, error) {
	return ask(b.log.catalog, within)
}

// allocated looks at the batches first, since what leaves them meanwhile is in the map by then.
func (b *buffer) allocated(within Range) (ranges []Range) {
	b.mu.Lock()
	changes := slices.Concat(b.sending.ops, b.open.ops)
	b.mu.Unlock()
	for _, op := range changes {
		from, to := max(within.Offset, op.Page*pageSize), min(within.Offset+within.Length, (op.Page+op.Count)*pageSize)
		if op.Kind == catalog.Write && from < to {
			ranges = append(ranges, Range{Offset: from, Length: to - from})
		}
	}
	mapped, err := mappedNow(b.log.catalog, within)
	if err != nil {
		return []Range{within}
	}
	return catalog.MergeRanges(append(mapped, ranges...))
}
