package volume

import (
	"slices"
	"sync"

	"github.com/ecvolume/ecvolume/internal/base/bufpool"
	"github.com/ecvolume/ecvolume/internal/engine/catalog"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// A draft is a stripe that has no place in the log yet. Its payload must not change until it has.
type draft struct {
	kind    shardset.SegmentKind
	payload []byte
	// maintenance means that it is the cleaner's or a checkpoint's, and not the user's.
	maintenance bool
	// confirmOnly stores nothing, and has the write set confirm that this is still the writer.
	confirmOnly bool
	// describe returns the descriptor, in the turn that stores it.
	describe func() []byte
	// stored tells the catalog where the stripe went.
	stored func(segment uint64, layout shardserver.Layout) error

	// encode does its work once, and sets the fields below.
	encode func() error
	stripe shardserver.Stripe
	blocks [][]byte
	parity []byte
}

// newDraft and those below need no turn.
func (l *logWriter) newDraft(kind shardset.SegmentKind, payload []byte) *draft {
	d := &draft{kind: kind, payload: payload}
	d.stripe = shardserver.Stripe{SubSymbolSize: l.stripes.SubSymbolSize(len(payload))}
	d.encode = sync.OnceValue(func() error { return d.computeBlocks(l.group) })
	return d
}

// draftData is for changes that have their stamps.
func (l *logWriter) draftData(changes catalog.Ops, payload []byte) *draft {
	return l.draftChanges(func() catalog.Ops { return changes }, len(changes) == 0, payload)
}

// draftBatch stamps a user's changes only when they are stored. So a snapshot need not stop them, only come between two
// stripes.
func (l *logWriter) draftBatch(b *batch) *draft {
	changes := b.ops
	stamped := sync.OnceValue(func() catalog.Ops { return changes.Dated(l.committed.Load().Tree.Latest()) })
	return l.draftChanges(stamped, len(changes) == 0, b.payload)
}

func (l *logWriter) draftChanges(changes func() catalog.Ops, none bool, payload []byte) *draft {
	d := l.newDraft(shardset.DataSegment, payload)
	d.confirmOnly = none
	d.describe = func() []byte { return changes().Encode(nil) }
	d.stored = func(segment uint64, layout shardserver.Layout) error {
		return l.catalog.Apply(segment, layout, changes())
	}
	return d
}

func (l *logWriter) draftChunk(chunk *catalog.Chunk) *draft {
	d := l.newDraft(shardset.CheckpointSegment, chunk.Payload)
	d.describe = chunk.Descriptor
	d.maintenance = true
	d.stored = func(segment uint64, layout shardserver.Layout) error {
		l.catalog.Saved(chunk, segment, layout)
		return nil
	}
	return d
}

func (d *draft) computeBlocks(g *shardset.Group) error {
	d.stripe.Checksums, d.blocks = make([]uint32, g.N), make([][]byte, g.N)
	size := d.stripe.SubSymbolSize * g.SubSymbols
	if size == 0 {
		return nil
	}
	padded := append(d.payload, make([]byte, g.K*size-len(d.payload))...)
	d.parity = bufpool.Get((g.N - g.K) * size)
	d.blocks = slices.AppendSeq(slices.AppendSeq(d.blocks[:0], slices.Chunk(padded, size)), slices.Chunk(d.parity, size))
	if err := g.Code.Encode(d.blocks); err != nil {
		return err
	}
	for i, block := range d.blocks {
		d.stripe.Checksums[i] = shardserver.Checksum(block)
	}
	return nil
}

func (d *draft) release() { bufpool.Put(d.parity) }
