package volume

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ecvolume/ecvolume/internal/engine/catalog"
	"github.com/ecvolume/ecvolume/internal/engine/lineage"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// readChunk bounds how long a read holds the locks, and what it has in flight.
const readChunk = 4 << 20

// A source knows where the volume's bytes are: a writer's buffer, a follower or a pager.
type source interface {
	manifest() *shardset.Manifest
	// current returns the catalog, and whether a loss was accepted that may hide later writes.
	current() (c *catalog.Catalog, uncertain bool)
	// plan fills what it can of p from memory, and returns the rest with the catalog that says so.
	plan(ctx context.Context, id SnapshotID, p []byte, offset int64) (catalog.Plan, *catalog.Catalog, error)
	// explain returns ErrDropped if segments could not be read because a writer has dropped one, and a new plan will do.
	explain(ctx context.Context, unread []shardset.Segment) error
	// query asks the map about a range. It sees nothing that a writer has only buffered.
	query(ctx context.Context, within Range, ask question) ([]Range, error)
	allocated(within Range) []Range
}

// A question picks some parts of a range.
type question func(c *catalog.Catalog, within Range) ([]Range, error)

func mappedNow(c *catalog.Catalog, within Range) ([]Range, error) {
	return c.Mapped(lineage.Present, within)
}

// A reader fetches from the shards what a source plans.
type reader struct {
	*life
	source source
	// snapshot is zero for the volume as it is.
	snapshot SnapshotID
}

func (r reader) readAll(ctx context.Context, p []byte, offset int64) error {
	lost, err := r.read(ctx, p, offset)
	if err == nil && len(lost) > 0 {
		return fmt.Errorf("%d bytes at %d: %w", lost[0].Length, lost[0].Offset, ErrLost)
	}
	return err
}

// salvage puts zeroes for what is lost.
func (r reader) salvage(ctx context.Context, p []byte, offset int64) ([]Range, error) {
	lost, err := r.read(ctx, p, offset)
	for _, gap := range lost {
		clear(p[gap.Offset-offset:][:gap.Length])
	}
	return lost, err
}

func (r reader) read(ctx context.Context, p []byte, offset int64) (lost []Range, err error) {
	for chunk := range slices.Chunk(p, readChunk) {
		var missing []Range
		err := r.persist(ctx, func() (err error) {
			for missing, err = r.try(ctx, chunk, offset); errors.Is(err, shardset.ErrDropped); {
				missing, err = r.try(ctx, chunk, offset)
			}
			return err
		})
		if err != nil {
			return nil, err
		}
		lost, offset = append(lost, missing...), offset+int64(len(chunk))
	}
	return catalog.MergeRanges(lost), nil
}

func (r reader) try(ctx context.Context, p []byte, offset int64) ([]Range, error) {
	plan, planner, err := r.source.plan(ctx, r.snapshot, p, offset)
	if err != nil {
		return nil, err
	}
	if len(plan.Unplaced) > 0 {
		return nil, catalog.ErrOutsideWindow
	}
	gaps := r.group.Read(ctx, plan.Extents)
	if len(gaps) == 0 {
		return plan.Lost, nil
	}
	var unread []shardset.Segment
	for _, gap := range gaps {
		segment, listed := planner.Segment(plan.Extents[gap.Extent].Segment.Number)
		if !listed {
			return nil, shardset.ErrDropped
		}
		unread = append(unread, segment)
	}
	if err := r.source.explain(ctx, slices.Compact(unread)); err != nil && !r.givesUpOn(err) {
		return nil, err
	}
	for _, gap := range gaps {
		if !r.givesUpOn(gap.Err) {
			return nil, gap.Err
		}
		plan.Lost = append(plan.Lost, rangeOf(plan, gap))
	}
	return plan.Lost, nil
}

func rangeOf(plan catalog.Plan, gap shardset.Gap) Range {
	return Range{Offset: plan.Offsets[gap.Extent] + int64(gap.From), Length: int64(gap.To - gap.From)}
}

// readPayload fills into from the start of a stripe's payload. If it fails, an error that may pass comes before one that will not.
func readPayload(ctx context.Context, g *shardset.Group, id shardserver.SegmentID, layout shardserver.Layout, into []byte) (err error) {
	for _, gap := range g.Read(ctx, []shardset.Extent{{Segment: id, Layout: layout, Into: into}}) {
		if err = gap.Err; !shardset.Conclusive(err) {
			break
		}
	}
	return err
}
