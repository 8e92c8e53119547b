package volume

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// readChunk bounds how long a read holds the lock, and what it has in flight.
const readChunk = 4 << 20

// A Range is some bytes of the volume.
type Range struct {
	Offset int64 `json:"offset"`
	Length int64 `json:"length"`
}

// mergeRanges sorts ranges, and joins those that touch.
func mergeRanges(ranges []Range) (merged []Range) {
	slices.SortFunc(ranges, func(a, b Range) int { return cmp.Compare(a.Offset, b.Offset) })
	for _, r := range ranges {
		if last := len(merged) - 1; last >= 0 && r.Offset <= merged[last].Offset+merged[last].Length {
			merged[last].Length = max(merged[last].Length, r.Offset+r.Length-merged[last].Offset)
		} else {
			merged = append(merged, r)
		}
	}
	return merged
}

// Read fills p from an offset with the bytes last written there. It waits while too few shards answer.
func (v *Volume) Read(ctx context.Context, p []byte, offset int64) error {
	lost, err := v.read(ctx, p, offset)
	if err == nil && len(lost) > 0 {
		return fmt.Errorf("%d bytes at %d: %w", lost[0].Length, lost[0].Offset, ErrLost)
	}
	return err
}

// ReadSalvage is Read, except that it lists what is lost and puts zeroes there.
func (v *Volume) ReadSalvage(ctx context.Context, p []byte, offset int64) ([]Range, error) {
	lost, err := v.read(ctx, p, offset)
	for _, r := range lost {
		clear(p[r.Offset-offset:][:r.Length])
	}
	return lost, err
}

func (v *Volume) read(ctx context.Context, p []byte, offset int64) (lost []Range, err error) {
	if err := v.checkRange(offset, int64(len(p))); err != nil {
		return nil, err
	}
	for chunk := range slices.Chunk(p, readChunk) {
		var missing []Range
		retry := v.newRetry()
		for {
			if missing, err = v.tryRead(ctx, chunk, offset); err == nil {
				break
			}
			if errors.Is(err, shardset.ErrDropped) {
				continue
			}
			if err := cmp.Or(v.Err(), retry.Wait(ctx, err)); err != nil {
				return nil, err
			}
		}
		lost, offset = append(lost, missing...), offset+int64(len(chunk))
	}
	return mergeRanges(lost), nil
}

func (v *Volume) tryRead(ctx context.Context, p []byte, offset int64) ([]Range, error) {
	plan := v.planRead(p, offset)
	gaps := v.group.Read(ctx, plan.extents)
	if len(gaps) == 0 {
		return plan.lost, nil
	}
	var failed []shardserver.SegmentID
	for _, gap := range gaps {
		failed = append(failed, plan.extents[gap.Extent].Segment)
	}
	if err := v.checkMoved(ctx, failed); err != nil && !v.givesUpOn(err) {
		return nil, err
	}
	err := v.addGaps(&plan, gaps)
	return plan.lost, err
}

// addGaps counts gaps as lost, or returns the error of one that may yet be read.
func (v *Volume) addGaps(plan *readPlan, gaps []shardset.Gap) error {
	for _, gap := range gaps {
		if !v.givesUpOn(gap.Err) {
			return gap.Err
		}
		plan.lost = append(plan.lost, Range{plan.offsets[gap.Extent] + int64(gap.From), int64(gap.To - gap.From)})
	}
	return nil
}

// givesUpOn reports whether an error means that data is gone, as opposed to out of reach for now.
func (v *Volume) givesUpOn(err error) bool {
	return errors.Is(err, ErrLost) || v.options.AcceptLoss && shardset.Conclusive(err)
}

// checkMoved returns ErrDropped if one of the segments was dropped since a read was planned.
// A reader learns that from the shards, and loads the volume again; otherwise it gets Explain's verdict.
func (v *Volume) checkMoved(ctx context.Context, ids []shardserver.SegmentID) error {
	var segments []shardset.Segment
	v.mu.Lock()
	for _, id := range ids {
		if s := v.catalog.byNumber(id.Number); s != nil && s.ID == id {
			segments = append(segments, s.Segment)
		}
	}
	v.mu.Unlock()
	switch {
	case len(segments) < len(ids):
		return shardset.ErrDropped
	case !v.options.ReadOnly:
		return nil
	}
	err := v.group.Explain(ctx, ErrLost, segments...)
	if errors.Is(err, shardset.ErrDropped) {
		return cmp.Or(v.openReader(ctx, v.group.Look(ctx, v.group.Prompt(), shardset.Inventory)), shardset.ErrDropped)
	}
	return err
}

// A readPlan is what is left of a read once memory has served what it can.
type readPlan struct {
	extents []shardset.Extent
	offsets []int64 // in the volume, of each extent
	lost    []Range
}

func (v *Volume) planRead(p []byte, offset int64) (plan readPlan) {
	v.mu.Lock()
	defer v.mu.Unlock()
	end, pending := offset+int64(len(p)), offset
	if len(v.open.ops)+len(v.sending.ops) > 0 {
		for at := offset; at < end; at += pageSize - at%pageSize {
			if contents := v.buffered(at / pageSize); contents != nil {
				plan.addStored(v.catalog, p[pending-offset:at-offset], pending)
				pending = at + int64(copy(p[at-offset:], contents[at%pageSize:]))
			}
		}
	}
	plan.addStored(v.catalog, p[pending-offset:], pending)
	return plan
}

// buffered returns a page that has changed since the map's time, or nil. It needs mu held.
func (v *Volume) buffered(page int64) []byte {
	if contents := v.open.page(page); contents != nil {
		return contents
	}
	return v.sending.page(page)
}

// addStored plans a range as the map has it, and fills its holes.
func (plan *readPlan) addStored(c *catalog, p []byte, offset int64) {
	if len(p) == 0 {
		return
	}
	end, filled := offset+int64(len(p)), offset
	for r := range c.pages.runs(offset/pageSize, (end+pageSize-1)/pageSize-offset/pageSize) {
		from, to := max(offset, r.page*pageSize), min(end, r.end()*pageSize)
		clear(p[filled-offset : from-offset])
		plan.addRun(c, r.at, from-r.page*pageSize, p[from-offset:to-offset], from)
		filled = to
	}
	clear(p[filled-offset:])
}

// addRun plans reading into, which belongs at offset, from skip bytes past a location.
func (plan *readPlan) addRun(c *catalog, at location, skip int64, into []byte, offset int64) {
	if at.stored() {
		plan.extents, into = c.slots[at.slot()].extents(plan.extents, at.index()*pageSize+skip, into)
		for _, extent := range plan.extents[len(plan.offsets):] {
			plan.offsets, offset = append(plan.offsets, offset), offset+int64(len(extent.Into))
		}
	}
	if len(into) > 0 {
		plan.lost = append(plan.lost, Range{offset, int64(len(into))})
	}
}

// Allocated returns ranges that cover everything in the given one that is not a hole.
func (v *Volume) Allocated(offset, length int64) []Range {
	v.mu.Lock()
	defer v.mu.Unlock()
	offset = min(max(0, offset), v.settings.Capacity)
	end := offset + min(max(0, length), v.settings.Capacity-offset)
	var ranges []Range
	add := func(page, count int64) {
		from, to := max(offset, page*pageSize), min(end, (page+count)*pageSize)
		if last := len(ranges) - 1; last >= 0 && ranges[last].Offset+ranges[last].Length == from && from < to {
			ranges[last].Length += to - from
		} else if from < to {
			ranges = append(ranges, Range{from, to - from})
		}
	}
	for r := range v.catalog.pages.runs(offset/pageSize, (end+pageSize-1)/pageSize-offset/pageSize) {
		add(r.page, r.count)
	}
	for _, op := range slices.Concat(v.sending.ops, v.open.ops) {
		if op.kind == opWrite {
			add(op.page, op.count)
		}
	}
	return mergeRanges(ranges)
}
