package shardset

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// lastResortLimit is for a read that has few other shards to turn to.
const lastResortLimit = 10 * time.Second

// An Extent asks for len(Into) bytes of a stripe's blocks, taken end to end. The first k are its payload.
type Extent struct {
	Segment shardserver.SegmentID
	Layout  shardserver.Layout
	Offset  int
	Into    []byte
}

// A Gap is the bytes [From, To) of an extent's Into that could not be read.
type Gap struct {
	Extent   int
	From, To int
	// Err is ErrLost or an UnavailableError.
	Err error

	prospect
}

// Worst returns nil if there are no gaps, and else the error of one that is lost, or failing that of the first.
func Worst(gaps []Gap) error {
	if len(gaps) == 0 {
		return nil
	}
	return gaps[max(0, slices.IndexFunc(gaps, func(gap Gap) bool { return errors.Is(gap.Err, ErrLost) }))].Err
}

// A part is the bytes of an extent that lie in one block.
type part struct {
	shardserver.BlockRead
	block      int
	extent, at int // where Into lies in the request
	verdict    error
	prospect
	// metDamage means that a block which might have served was damaged, though perhaps not where it matters.
	metDamage bool
}

type stripeID struct {
	segment shardserver.SegmentID
	offset  int64
}

func (p *part) stripe() stripeID { return stripeID{p.Segment, p.Layout.BlockOffset} }

func (p *part) done() bool { return p.Err == nil }

// Read fills the extents from the shards that hold those bytes, and from the others where it must.
// It leaves a gap only where the intact pieces of the shards that answer do not determine the bytes.
func (g *Group) Read(ctx context.Context, extents []Extent) []Gap {
	var parts []*part
	for i, e := range extents {
		blockSize := e.Layout.SubSymbolSize * g.SubSymbols
		for at := 0; at < len(e.Into); {
			block, from := (e.Offset+at)/blockSize, (e.Offset+at)%blockSize
			size := min(blockSize-from, len(e.Into)-at)
			parts = append(parts, &part{block: block, extent: i, at: at, BlockRead: shardserver.BlockRead{
				Segment: e.Segment, Layout: e.Layout, From: from, Into: e.Into[at : at+size], Err: errNotAsked,
			}})
			at += size
		}
	}
	parts = (&attempt{group: g, shards: g.Responsive(), limit: QuickLimit}).read(ctx, parts)
	if len(parts) == 0 {
		return nil
	}

	last := &attempt{group: g, shards: g.All(), limit: lastResortLimit}
	var failed, spoiled []*part
	for _, p := range last.read(ctx, parts) {
		if p.metDamage {
			spoiled = append(spoiled, p)
		} else {
			failed = append(failed, p)
		}
	}
	var gaps []Gap
	for _, p := range append(failed, last.readByColumns(ctx, spoiled)...) {
		gaps = append(gaps, Gap{Extent: p.extent, From: p.at, To: p.at + len(p.Into), Err: cmp.Or(context.Cause(ctx), p.verdict), prospect: p.prospect})
	}
	return gaps
}

// An attempt reads with the help of some shards, and drops those that stop answering.
type attempt struct {
	group   *Group
	shards  Mask
	limit   time.Duration
	reasons Results // why shards were dropped
}

// read returns the parts that are still to be read.
func (a *attempt) read(ctx context.Context, parts []*part) []*part {
	for _, method := range []func(context.Context, []*part){a.readDirectly, a.readByXOR, a.readByDecoding} {
		if len(parts) > 0 {
			method(ctx, parts)
			parts = slices.DeleteFunc(parts, (*part).done)
		}
	}
	return parts
}

// reason returns why a shard failed a read, which is why it was dropped if it was not asked again.
func (a *attempt) reason(index int, err error) error {
	if a.reasons == nil {
		return err
	}
	return cmp.Or(a.reasons[index], err)
}

// fetch makes each shard's reads, and leaves each outcome in its Err.
func (a *attempt) fetch(ctx context.Context, reads [][]shardserver.BlockRead) {
	g := a.group
	asked := a.shards.Where(func(i int) bool { return len(reads[i]) > 0 })
	results := g.Each(ctx, asked, nil, Deadline{Limit: a.limit}, func(ctx context.Context, i int, c shardserver.Client) error {
		return c.Read(ctx, reads[i])
	})
	for i, err := range results {
		if err != nil && asked.Has(i) {
			if a.reasons == nil {
				a.reasons = make(Results, g.N)
			}
			a.shards, a.reasons[i] = a.shards&^MaskOf(i), err
		}
		for j := range reads[i] {
			if err != nil {
				reads[i][j].Err = err
			}
		}
	}
}

func (a *attempt) readDirectly(ctx context.Context, parts []*part) {
	reads := make([][]shardserver.BlockRead, a.group.N)
	for _, p := range parts {
		reads[p.block] = append(reads[p.block], p.BlockRead)
	}
	a.fetch(ctx, reads)
	for _, p := range parts {
		p.Err, reads[p.block] = reads[p.block][0].Err, reads[p.block][1:]
		if isDamage(p.Err) {
			a.group.noteDamage(p.block, p.Segment)
		}
	}
}
