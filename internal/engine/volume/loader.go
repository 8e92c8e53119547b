package volume

import (
	"context"
	"fmt"
	"slices"

	"github.com/ecvolume/ecvolume/internal/engine/catalog"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/internal/engine/wire"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// A loader fills a catalog: from the checkpoint, and then from the descriptors of the segments after it.
type loader struct {
	*life
	catalog *catalog.Catalog
	last    replayed
	// afterChunk, if set, is called after each of the checkpoint's.
	afterChunk func() error

	// Only a salvage sets these. broken is the number of a checkpoint segment that it could not read in full.
	broken    uint64
	uncertain bool
}

// replayed is a data stripe of the log.
type replayed struct {
	segment shardserver.SegmentID
	layout  shardserver.Layout
	changes catalog.Ops
}

// byRole sorts a listing into the checkpoint's segments, the data segments that it reflects, and those to replay.
func byRole(listed []shardset.Segment, replayFrom uint64) (checkpoint, reflected, replay []shardset.Segment) {
	for _, s := range listed {
		switch {
		case s.Kind == shardset.CheckpointSegment:
			checkpoint = append(checkpoint, s)
		case s.ID.Number < replayFrom:
			reflected = append(reflected, s)
		default:
			replay = append(replay, s)
		}
	}
	return checkpoint, reflected, replay
}

// load fills a new catalog.
func (l *loader) load(ctx context.Context) error {
	return l.loadWith(ctx, func(checkpoint []shardset.Segment) error {
		for step, err := range l.walk(ctx, fromStart(checkpoint)) {
			if err == nil {
				err = l.loadChunk(step)
			}
			if err == nil && l.afterChunk != nil {
				err = l.afterChunk()
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}

func (l *loader) loadWith(ctx context.Context, loadCheckpoint func([]shardset.Segment) error) error {
	wait := l.options.Waits.begin()
	defer wait.end()
	wait.explain(errLoading)
	checkpoint, reflected, replay := byRole(l.catalog.Listing())
	if err := loadCheckpoint(checkpoint); err != nil {
		return fmt.Errorf("the checkpoint cannot be read: %w", err)
	}
	batched := l.catalog.Replay()
	err := l.replay(ctx, fromStart(replay), batched.Apply)
	if batched.Finish(); err == nil && l.broken != 0 {
		err = l.scan(ctx, reflected)
	}
	for err == nil && l.catalog.Untidy() {
		l.catalog.Prune()
	}
	return err
}

// canCatchUp reports whether a later manifest only adds to what the catalog has replayed. After a checkpoint, the
// segments in between may be gone.
func (l *loader) canCatchUp(manifest shardset.Manifest) bool {
	listed, replayFrom := l.catalog.Listing()
	_, _, have := byRole(listed, replayFrom)
	_, _, want := byRole(manifest.Segments, manifest.ReplayFrom)
	if manifest.ReplayFrom != replayFrom || len(want) < len(have) {
		return false
	}
	for i, s := range have {
		if s.ID != want[i].ID || s.Length > want[i].Length || s.Length < want[i].Length && i < len(have)-1 {
			return false
		}
	}
	return len(want) == len(have) || len(listed) == 0 || want[len(have)].ID.Number > listed[len(listed)-1].ID.Number
}

// catchUp replays what a later manifest adds. If it fails, the catalog is as of some stripe in between.
func (l *loader) catchUp(ctx context.Context, manifest shardset.Manifest) error {
	_, _, want := byRole(manifest.Segments, manifest.ReplayFrom)
	var rest []stretch
	for _, s := range want {
		if have, _ := l.catalog.Segment(s.ID.Number); have.Length < s.Length {
			rest = append(rest, stretch{s, have.Length})
		}
	}
	return l.replay(ctx, rest, l.catalog.Apply)
}

func (l *loader) replay(ctx context.Context, stretches []stretch, apply func(uint64, shardserver.Layout, catalog.Ops) error) error {
	for step, err := range l.walk(ctx, stretches) {
		if err != nil {
			return err
		}
		if step.cutShort {
			l.uncertain = true
			continue
		}
		id, layout := step.segment.ID, step.stripe.Layout()
		changes, err := decodeChanges(l.group, id, step.stripe)
		if err != nil {
			return err
		}
		if _, known := l.catalog.Segment(id.Number); !known {
			l.catalog.Add(shardset.Segment{ID: id, Kind: shardset.DataSegment})
		}
		l.last = replayed{id, layout, changes}
		if err := apply(id.Number, layout, changes); err != nil {
			return err
		}
	}
	return nil
}

func (l *loader) endsInData(manifest shardset.Manifest) bool {
	return l.last.segment == manifest.Segments[len(manifest.Segments)-1].ID
}

func (l *loader) loadChunk(step visit) error {
	id := step.segment.ID
	switch {
	case step.cutShort:
		l.broken, l.uncertain = id.Number, true
	case step.payload != nil:
		if l.catalog.Load(id.Number, step.payload) != nil {
			return malformed(id, step.stripe)
		}
	default:
		descriptor := wire.NewReader(step.stripe.Descriptor)
		descriptor.Uint64() // the payload's size
		outline, err := catalog.DecodeOps(descriptor)
		if err != nil || l.catalog.LoadOutline(id.Number, outline) != nil {
			return malformed(id, step.stripe)
		}
		l.broken = id.Number
	}
	return nil
}

// scan rebuilds what an unreadable part of the checkpoint held. Its outline says which pages have data, and
// each of those is wherever it was last written. Descriptors are on every shard, so any one shard will do.
func (l *loader) scan(ctx context.Context, reflected []shardset.Segment) error {
	trusted := true
	for _, s := range slices.Backward(reflected) {
		writes, whole, err := l.scanSegment(ctx, s)
		if err != nil {
			return err
		}
		// Past a stripe that is gone, an older write may not be the last.
		if trusted = trusted && whole; trusted {
			for _, write := range slices.Backward(writes) {
				l.catalog.Consider(write)
			}
		}
	}
	l.catalog.Resolve()
	return nil
}

func (l *loader) scanSegment(ctx context.Context, s shardset.Segment) (writes []catalog.Run, whole bool, err error) {
	l.catalog.ForgetTable(s.ID.Number, l.broken)
	for step, err := range l.walk(ctx, []stretch{{s, 0}}) {
		if err != nil || step.cutShort {
			l.uncertain = true
			return nil, false, err
		}
		changes, err := decodeChanges(l.group, s.ID, step.stripe)
		if err != nil {
			return nil, false, err
		}
		runs, err := l.catalog.NoteStripe(s.ID.Number, step.stripe.Layout(), changes)
		if err != nil {
			return nil, false, err
		}
		writes = append(writes, runs...)
	}
	return writes, true, nil
}

func payloadSize(g *shardset.Group, stripe shardserver.Stripe) int64 {
	return int64(stripe.SubSymbolSize * g.SubSymbols * g.K)
}

func malformed(id shardserver.SegmentID, stripe shardserver.Stripe) error {
	return fmt.Errorf("%w: the stripe at %d in segment %v is malformed", shardserver.ErrDamaged, stripe.Offset, id)
}

func decodeChanges(g *shardset.Group, id shardserver.SegmentID, stripe shardserver.Stripe) (catalog.Ops, error) {
	changes, err := catalog.DecodeOps(wire.NewReader(stripe.Descriptor))
	if err != nil || changes.Written()*pageSize > payloadSize(g, stripe) {
		return nil, malformed(id, stripe)
	}
	return changes, nil
}
