package shardset

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// lastResortLimit is for a read that has few other shards to turn to.
const lastResortLimit = 10 * time.Second

// An Extent asks for len(Into) bytes of a stripe's payload, which is its k data blocks end to end.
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
}

// A part is the bytes of an extent that lie in one block.
type part struct {
	shardserver.BlockRead
	block      int
	extent, at int // where Into lies in the request
	verdict    error
}

func (p *part) done() bool { return p.Err == nil }

// Read fills the extents from the shards that hold those bytes, and from the others where it must.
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

	var gaps []Gap
	for len(parts) > 0 {
		failed := (&attempt{group: g, shards: g.All(), limit: lastResortLimit}).read(ctx, parts)
		parts = nil
		for _, p := range failed {
			// Damage may cover only some of a part, and the rest is still worth having.
			if halves := p.halve(); halves != nil && errors.Is(p.Err, shardserver.ErrDamaged) && ctx.Err() == nil {
				parts = append(parts, halves...)
			} else {
				gaps = append(gaps, Gap{Extent: p.extent, From: p.at, To: p.at + len(p.Into), Err: p.verdict})
			}
		}
	}
	return gaps
}

func (p *part) halve() []*part {
	half := len(p.Into) / 2 / PageSize * PageSize
	if half == 0 {
		return nil
	}
	low, high := *p, *p
	low.Into = p.Into[:half]
	high.Into, high.From, high.at = p.Into[half:], p.From+half, p.at+half
	return []*part{&low, &high}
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
		if errors.Is(p.Err, shardserver.ErrDamaged) {
			a.group.noteDamage(p.block, p.Segment)
		}
	}
}
