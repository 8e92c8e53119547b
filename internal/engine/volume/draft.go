package volume

import (
	"slices"
	"sync"

	"github.com/ecvolume/ecvolume/internal/base/bufpool"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// A draft is a stripe that has no place in the log yet. Its payload must not change until it has.
type draft struct {
	kind    shardset.SegmentKind
	payload []byte
	changes ops

	// encode does its work once, and sets the fields below.
	encode func() error
	stripe shardserver.Stripe
	blocks [][]byte
	parity []byte
}

// newDraft needs mu or the turn held, since a commit may change the sizing.
func (v *Volume) newDraft(kind shardset.SegmentKind, descriptor, payload []byte) *draft {
	d := &draft{kind: kind, payload: payload}
	d.stripe = shardserver.Stripe{SubSymbolSize: v.sizing.subSymbolSize(len(payload)), Descriptor: descriptor}
	d.encode = sync.OnceValue(func() error { return d.computeBlocks(v.group) })
	return d
}

func (v *Volume) draftData(changes ops, payload []byte) *draft {
	d := v.newDraft(shardset.DataSegment, changes.encode(nil), payload)
	d.changes = changes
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
