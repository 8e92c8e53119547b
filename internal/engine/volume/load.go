package volume

import (
	"context"
	"fmt"
	"slices"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/internal/engine/wire"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// A loader fills a new catalog: from the checkpoint, and then from the descriptors of the segments after it.
type loader struct {
	volume  *Volume
	catalog *catalog
	payload []byte
	last    replayed

	// Only a salvage sets these.
	needsScan, uncertain bool
}

// replayed is a data stripe of the log.
type replayed struct {
	segment shardserver.SegmentID
	layout  shardserver.Layout
	changes ops
}

func (l *loader) load(ctx context.Context) error {
	c := l.catalog
	for _, s := range c.segments {
		if s.Kind == shardset.CheckpointSegment {
			if _, err := l.walk(ctx, s, func(stripe shardserver.Stripe) error { return l.loadChunk(ctx, s, stripe) }); err != nil {
				return err
			}
		}
	}
	for _, leaf := range c.pages.leaves(0, maxLeaves) {
		c.pages.markClean(leaf)
	}
	for _, s := range c.segments {
		if c.replays(s) {
			if _, err := l.walk(ctx, s, func(stripe shardserver.Stripe) error { return l.replay(s, stripe) }); err != nil {
				return err
			}
		}
	}
	if l.needsScan {
		return l.scan(ctx)
	}
	return nil
}

// walk visits a segment's stripes, and waits for shards where it must. Only a salvage may not see all of them.
func (l *loader) walk(ctx context.Context, s *segment, visit func(shardserver.Stripe) error) (whole bool, err error) {
	v, from, retry := l.volume, int64(0), l.volume.newRetry()
	err = retry.Do(ctx, func() error {
		for stripe, err := range v.group.Stripes(ctx, s.Segment, from) {
			if err != nil {
				if err = l.explain(ctx, s, err); v.options.AcceptLoss && v.givesUpOn(err) {
					l.uncertain = true
					return nil
				}
				return err
			}
			if err := visit(stripe); err != nil {
				return err
			}
			from = stripe.Layout().End(v.group.SubSymbols)
			retry.Progress()
		}
		return nil
	})
	return from == s.Length, err
}

// explain turns a failure to read a segment into ErrDropped, if a live writer has dropped it.
func (l *loader) explain(ctx context.Context, s *segment, err error) error {
	if l.volume.options.ReadOnly {
		return l.volume.group.Explain(ctx, err, s.Segment)
	}
	return err
}

func (l *loader) replay(s *segment, stripe shardserver.Stripe) error {
	changes, err := l.volume.decodeChanges(s, stripe)
	if err != nil {
		return err
	}
	l.last = replayed{s.ID, stripe.Layout(), changes}
	return l.catalog.apply(s, stripe.Layout(), stripe.Layout().End(l.volume.group.SubSymbols), changes)
}

func (l *loader) endsInData(manifest shardset.Manifest) bool {
	return l.last.segment == manifest.Segments[len(manifest.Segments)-1].ID
}

func (v *Volume) payloadSize(stripe shardserver.Stripe) int64 {
	return int64(stripe.SubSymbolSize * v.group.SubSymbols * v.group.K)
}

func malformed(s *segment, stripe shardserver.Stripe) error {
	return fmt.Errorf("%w: the stripe at %d in segment %v is malformed", shardserver.ErrDamaged, stripe.Offset, s.ID)
}

func (v *Volume) decodeChanges(s *segment, stripe shardserver.Stripe) (ops, error) {
	changes, err := decodeOps(wire.NewReader(stripe.Descriptor))
	if err != nil || changes.written()*pageSize > v.payloadSize(stripe) {
		return nil, malformed(s, stripe)
	}
	return changes, nil
}

func (v *Volume) readPayload(ctx context.Context, id shardserver.SegmentID, layout shardserver.Layout, into []byte) error {
	for _, gap := range v.group.Read(ctx, []shardset.Extent{{Segment: id, Layout: layout, Into: into}}) {
		return gap.Err
	}
	return nil
}

func (l *loader) loadChunk(ctx context.Context, s *segment, stripe shardserver.Stripe) error {
	v, descriptor := l.volume, wire.NewReader(stripe.Descriptor)
	size := int(descriptor.Int(v.payloadSize(stripe)))
	if descriptor.Err() != nil {
		return malformed(s, stripe)
	}
	l.payload = slices.Grow(l.payload[:0], size)[:size]
	err := v.readPayload(ctx, s.ID, stripe.Layout(), l.payload)
	if err == nil {
		if l.catalog.loadChunk(l.payload) != nil {
			return malformed(s, stripe)
		}
		return nil
	}
	if err = l.explain(ctx, s, err); !v.options.AcceptLoss || !v.givesUpOn(err) {
		return fmt.Errorf("the checkpoint cannot be read: %w", err)
	}
	outline, err := decodeOps(descriptor)
	if err != nil {
		return malformed(s, stripe)
	}
	for _, op := range outline {
		l.catalog.set(run{op.page, op.count, [...]location{opWrite: unknown, opTrim: hole, opLose: lost}[op.kind]})
	}
	l.needsScan = true
	return nil
}

// scan rebuilds what an unreadable part of the checkpoint held. Its outline says which pages have data, and
// each of those is wherever it was last written. Descriptors are on every shard, so any one shard will do.
func (l *loader) scan(ctx context.Context) error {
	c, trusted := l.catalog, true
	for _, s := range slices.Backward(c.segments) {
		if s.Kind != shardset.DataSegment || c.replays(s) {
			continue
		}
		c.clearStripes(s)
		var writes []run
		whole, err := l.walk(ctx, s, func(stripe shardserver.Stripe) error {
			changes, err := l.volume.decodeChanges(s, stripe)
			if err != nil {
				return err
			}
			at, err := c.addStripe(s, stripe.Layout(), changes.written())
			writes = slices.AppendSeq(writes, changes.writes(at))
			return err
		})
		if err != nil {
			return err
		}
		// Past a stripe that is gone, an older write may not be the last.
		if trusted = trusted && whole; trusted {
			for _, write := range slices.Backward(writes) {
				l.resolve(write)
			}
		}
	}
	l.resolve(run{0, maxPages, lost})
	return nil
}

// resolve maps those pages of a run that are still unknown.
func (l *loader) resolve(to run) {
	for _, r := range slices.Collect(l.catalog.pages.runs(to.page, to.count)) {
		if r.at == unknown {
			l.catalog.set(to.within(r.page, r.end()))
		}
	}
}
