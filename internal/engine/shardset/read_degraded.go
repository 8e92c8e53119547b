package shardset

import (
	"context"
	"crypto/subtle"
	"slices"

	"github.com/ecvolume/ecvolume/internal/base/bufpool"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

const (
	// scratchLimit bounds the memory of all degraded reads together.
	scratchLimit = 16 << 20
	// scratchRound is how much one of them fetches at a time, unless a single stripe needs more.
	scratchRound = 4 << 20
)

// inRounds calls read with runs of items that fit in scratch space, and with that space.
func inRounds[T any](ctx context.Context, g *Group, items []T, need func(T) int, read func([]T, []byte)) {
	for len(items) > 0 {
		count, size := 1, need(items[0])
		for count < len(items) && size+need(items[count]) <= scratchRound {
			size += need(items[count])
			count++
		}
		weight := int64(min(size, scratchLimit))
		if g.scratch.Acquire(ctx, weight) != nil {
			return
		}
		scratch := bufpool.Get(size)
		read(items[:count], scratch)
		bufpool.Put(scratch)
		g.scratch.Release(weight)
		items = items[count:]
	}
}

// readByXOR uses that a stripe's blocks add up to zero: any range of one is the XOR of that range of the others.
func (a *attempt) readByXOR(ctx context.Context, parts []*part) {
	g := a.group
	parts = slices.DeleteFunc(slices.Clone(parts), func(p *part) bool { return a.shards|MaskOf(p.block) != g.All() })
	inRounds(ctx, g, parts, func(p *part) int { return (g.N - 2) * len(p.Into) }, func(parts []*part, scratch []byte) {
		reads := make([][]shardserver.BlockRead, g.N)
		for _, p := range parts {
			for j, i := range (g.All() &^ MaskOf(p.block)).Indexes() {
				// The first lands where the sum belongs.
				read := p.BlockRead
				if j > 0 {
					read.Into, scratch = scratch[:len(p.Into)], scratch[len(p.Into):]
				}
				reads[i] = append(reads[i], read)
			}
		}
		a.fetch(ctx, reads)
		for _, p := range parts {
			whole := true
			for j, i := range (g.All() &^ MaskOf(p.block)).Indexes() {
				if j > 0 {
					subtle.XORBytes(p.Into, p.Into, reads[i][0].Into)
				}
				whole, reads[i] = whole && reads[i][0].Err == nil, reads[i][1:]
			}
			if whole {
				p.Err = nil
			}
		}
	})
}

// A window is the bytes [from, to) of every sub-symbol of one stripe, which form a stripe of their own.
type window struct {
	parts    []*part
	from, to int
	blocks   [][]byte
	have     Mask
	lacking  Mask // definitely
	tried    Mask
	// damaged means that a block which is lacking may have intact pieces.
	damaged bool
}

func windowsOf(parts []*part) (windows []*window) {
	byStripe := map[stripeID]*window{}
	for _, p := range parts {
		size := p.Layout.SubSymbolSize
		id := p.stripe()
		w := byStripe[id]
		if w == nil {
			w = &window{from: size}
			byStripe[id], windows = w, append(windows, w)
		}
		from, to := p.From%size, p.From%size+len(p.Into)
		if to > size {
			from, to = 0, size
		}
		w.parts, w.from, w.to = append(w.parts, p), min(w.from, from), max(w.to, to)
		if Definite(p.Err) {
			w.lacking, w.damaged = w.lacking|MaskOf(p.block), w.damaged || isDamage(p.Err)
		}
	}
	return windows
}

// readByDecoding needs only k shards, and gives each part that it cannot read a verdict.
func (a *attempt) readByDecoding(ctx context.Context, parts []*part) {
	g := a.group
	need := func(w *window) int { return g.N * g.SubSymbols * (w.to - w.from) }
	inRounds(ctx, g, windowsOf(parts), need, func(windows []*window, scratch []byte) {
		for _, w := range windows {
			size := need(w) / g.N
			for range g.N {
				w.blocks, scratch = append(w.blocks, scratch[:size:size]), scratch[size:]
			}
		}
		for more := true; more; {
			more = a.fetchWindows(ctx, windows)
		}
		for _, w := range windows {
			a.decode(w)
			w.blocks = nil
		}
	})
}

// fetchWindows asks untried shards for as many blocks as each window still needs, and reports whether there were any.
func (a *attempt) fetchWindows(ctx context.Context, windows []*window) bool {
	g := a.group
	reads := make([][]shardserver.BlockRead, g.N)
	asked, more := make([]Mask, len(windows)), false
	for j, w := range windows {
		untried, need := a.shards&^w.tried&^w.lacking, g.K-w.have.Count()
		if untried.Count() < need {
			continue
		}
		asked[j] = untried.First(need)
		for i := range asked[j].Each() {
			reads[i], more = append(reads[i], w.reads(i, g.SubSymbols)...), true
		}
	}
	a.fetch(ctx, reads)
	for j, w := range windows {
		w.tried |= asked[j]
		for i := range asked[j].Each() {
			var err error
			for range w.reads(i, g.SubSymbols) {
				if reads[i][0].Err != nil {
					err = reads[i][0].Err
				}
				w.damaged, reads[i] = w.damaged || isDamage(err), reads[i][1:]
			}
			if err == nil {
				w.have |= MaskOf(i)
			} else if Definite(err) {
				w.lacking |= MaskOf(i)
			}
		}
	}
	return more
}

func (w *window) reads(block, subSymbols int) []shardserver.BlockRead {
	read, width := shardserver.BlockRead{Segment: w.parts[0].Segment, Layout: w.parts[0].Layout, Into: w.blocks[block]}, w.to-w.from
	if width == read.Layout.SubSymbolSize {
		return []shardserver.BlockRead{read}
	}
	reads := make([]shardserver.BlockRead, subSymbols)
	for x := range reads {
		read.From, read.Into = x*read.Layout.SubSymbolSize+w.from, w.blocks[block][x*width:][:width]
		reads[x] = read
	}
	return reads
}

func (a *attempt) decode(w *window) {
	g := a.group
	decoded := g.reconstruct(w.blocks, w.have)
	for _, p := range w.parts {
		if size := p.Layout.SubSymbolSize; decoded {
			copy(p.Into, w.blocks[p.block][p.From/size*(w.to-w.from)+p.From%size-w.from:])
			p.Err = nil
			continue
		}
		reasons := make(Results, g.N)
		copy(reasons, a.reasons)
		for i := range w.lacking.Each() {
			reasons[i] = ErrLacksBlock
		}
		p.prospect = prospect{g.All() &^ w.have &^ w.lacking, func(helpers Mask) bool {
			return (w.have | helpers).Has(p.block) || (w.have|helpers).Count() >= g.K
		}}
		p.metDamage, p.verdict = w.damaged, g.verdict(p, reasons)
	}
}

// reconstruct fills in the blocks that are not whole, in place, and reports whether it could.
func (g *Group) reconstruct(blocks [][]byte, whole Mask) bool {
	if whole.Count() < g.K {
		return false
	}
	for i := range (g.All() &^ whole).Each() {
		blocks[i] = blocks[i][:0]
	}
	return g.Code.Reconstruct(blocks) == nil
}
