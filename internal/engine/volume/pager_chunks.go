package volume

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/ecvolume/ecvolume/internal/engine/catalog"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// A chunkIndex says what is in each segment of a checkpoint. It outlasts a look, since stripes never change.
type chunkIndex map[shardset.Segment][]*storedChunk

type storedChunk struct {
	catalog.Contents
	segment shardset.Segment
	layout  shardserver.Layout
	size    int
}

// update reads the segments that are new. It keeps what it has read even if it fails, so a writer cannot outrun it.
func (x chunkIndex) update(ctx context.Context, l *life, checkpoint []shardset.Segment) error {
	maps.DeleteFunc(x, func(s shardset.Segment, _ []*storedChunk) bool {
		i, listed := slices.BinarySearchFunc(checkpoint, s.ID, func(s shardset.Segment, id shardserver.SegmentID) int { return s.ID.Compare(id) })
		return !listed || checkpoint[i] != s
	})
	unread := slices.DeleteFunc(slices.Clone(checkpoint), func(s shardset.Segment) bool { return x[s] != nil })
	var chunks []*storedChunk
	for step, err := range l.walk(ctx, fromStart(unread)) {
		if err != nil {
			return fmt.Errorf("the checkpoint cannot be read: %w", err)
		}
		contents, err := catalog.ContentsOf(step.payload)
		if err != nil {
			return malformed(step.segment.ID, step.stripe)
		}
		layout := step.stripe.Layout()
		if chunks = append(chunks, &storedChunk{contents, step.segment, layout, len(step.payload)}); layout.End(l.group.SubSymbols) >= step.segment.Length {
			x[step.segment], chunks = chunks, nil
		}
	}
	return nil
}

// load gives a window the chunks that have leaves of it. A segment that the index has lost was dropped by the writer.
func (x chunkIndex) load(ctx context.Context, l *life, checkpoint []shardset.Segment, window *catalog.Catalog) error {
	var payload []byte
	for _, s := range checkpoint {
		if x[s] == nil && s.Length > 0 {
			return shardset.ErrDropped
		}
		for _, chunk := range x[s] {
			if !chunk.Leaves.Overlaps(window.Window()) {
				continue
			}
			payload = slices.Grow(payload[:0], chunk.size)[:chunk.size]
			if err := l.persist(ctx, func() error { return readPayload(ctx, l.group, s.ID, chunk.layout, payload) }); err != nil {
				return l.unlessGivenUp(ctx, s, err)
			}
			if window.Load(s.ID.Number, payload) != nil {
				return fmt.Errorf("%w: a chunk of segment %v is malformed", shardserver.ErrDamaged, s.ID)
			}
		}
	}
	return nil
}
