package shardset

import (
	"context"
	"errors"
	"slices"

	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// pieceSize is how much of a sub-symbol one checksum covers, and so the least that damage can spoil.
const pieceSize = 4096

// A column is the same piece of every sub-symbol of one stripe. It is a stripe of its own, so damage elsewhere
// does not touch it. Its pieces are numbered as in the parity-check matrix: block × ℓ + sub-symbol.
type column struct {
	parts  []*part // each within one piece
	from   int     // in a sub-symbol
	pieces []shardserver.BlockRead
}

func (c *column) width() int { return min(pieceSize, c.parts[0].Layout.SubSymbolSize-c.from) }

// cutIntoPieces returns parts that each lie within one piece.
func cutIntoPieces(parts []*part) (pieces []*part) {
	for _, p := range parts {
		size := p.Layout.SubSymbolSize
		for at := 0; at < len(p.Into); {
			piece, within := *p, (p.From+at)%size
			piece.From, piece.at = p.From+at, p.at+at
			piece.Into = p.Into[at:min(len(p.Into), at+pieceSize-within%pieceSize, at+size-within)]
			pieces, at = append(pieces, &piece), at+len(piece.Into)
		}
	}
	return pieces
}

func columnsOf(parts []*part) (columns []*column) {
	type columnID struct {
		stripeID
		from int
	}
	byID := map[columnID]*column{}
	for _, p := range parts {
		id := columnID{p.stripe(), p.From % p.Layout.SubSymbolSize / pieceSize * pieceSize}
		if byID[id] == nil {
			byID[id] = &column{from: id.from}
			columns = append(columns, byID[id])
		}
		byID[id].parts = append(byID[id].parts, p)
	}
	return columns
}

// readByColumns is the last resort, for parts that damage has kept from being decoded with their whole window.
// It returns the pieces that all the intact pieces together do not determine.
func (a *attempt) readByColumns(ctx context.Context, parts []*part) []*part {
	g := a.group
	parts = cutIntoPieces(parts)
	a.readDirectly(ctx, parts)
	parts = slices.DeleteFunc(parts, (*part).done)
	need := func(c *column) int { return g.N * g.SubSymbols * c.width() }
	inRounds(ctx, g, columnsOf(parts), need, func(columns []*column, scratch []byte) {
		a.fetchColumns(ctx, columns, scratch)
		for _, c := range columns {
			a.decodeColumn(c, scratch[:need(c)])
			c.pieces, scratch = nil, scratch[need(c):]
		}
	})
	return slices.DeleteFunc(parts, (*part).done)
}

// fetchColumns asks every shard for each of its pieces, which land in scratch in the order of their numbers.
func (a *attempt) fetchColumns(ctx context.Context, columns []*column, scratch []byte) {
	g := a.group
	reads := make([][]shardserver.BlockRead, g.N)
	for _, c := range columns {
		read := c.parts[0].BlockRead
		for s := range g.N * g.SubSymbols {
			read.From = s%g.SubSymbols*read.Layout.SubSymbolSize + c.from
			read.Into, scratch = scratch[:c.width()], scratch[c.width():]
			reads[s/g.SubSymbols] = append(reads[s/g.SubSymbols], read)
		}
	}
	a.fetch(ctx, reads)
	for j, c := range columns {
		for i := range reads {
			c.pieces = append(c.pieces, reads[i][j*g.SubSymbols:][:g.SubSymbols]...)
		}
	}
}

// decodeColumn fills the column's parts or gives them a verdict. Its pieces lie in fetched.
func (a *attempt) decodeColumn(c *column, fetched []byte) {
	g := a.group
	symbols, intact, whole := make([][]byte, len(c.pieces)), make([]bool, len(c.pieces)), g.All()
	reasons, unsure := make(Results, g.N), Mask(0)
	for s, piece := range c.pieces {
		i := s / g.SubSymbols
		if symbols[s], intact[s] = piece.Into, piece.Err == nil; intact[s] {
			continue
		}
		if whole &^= MaskOf(i); !Definite(piece.Err) {
			reasons[i], unsure = a.reason(i, piece.Err), unsure|MaskOf(i)
		} else if !unsure.Has(i) {
			reasons[i] = ErrLacksBlock
		}
	}
	known := slices.Repeat([]bool{true}, len(intact))
	if !g.reconstruct(slices.Collect(slices.Chunk(fetched, len(fetched)/g.N)), whole) {
		known = g.solve(symbols, intact, 0)
	}

	// What would be known if some shards turned out to have all of their pieces. Each is worked out at most once.
	supposing := map[Mask][]bool{0: known}
	for _, p := range c.parts {
		size := p.Layout.SubSymbolSize
		s := p.block*g.SubSymbols + p.From/size
		if known[s] {
			copy(p.Into, symbols[s][p.From%size-c.from:])
			p.Err = nil
			continue
		}
		p.prospect = prospect{unsure, func(helpers Mask) bool {
			if supposing[helpers] == nil {
				supposing[helpers] = g.solve(make([][]byte, len(intact)), intact, helpers)
			}
			return supposing[helpers][s]
		}}
		p.verdict = g.verdict(p, reasons)
	}
}

// solve counts all the pieces of the supposed shards as known.
func (g *Group) solve(symbols [][]byte, intact []bool, supposed Mask) []bool {
	known, involved := slices.Clone(intact), Mask(0)
	for s := range known {
		if known[s] = known[s] || supposed.Has(s/g.SubSymbols); known[s] {
			involved |= MaskOf(s / g.SubSymbols)
		}
	}
	// Any k blocks are independent, so pieces of fewer than k say nothing of any other piece.
	if involved.Count() < g.K {
		return known
	}
	return solve(g.Code.ParityCheck(), symbols, known)
}

func isDamage(err error) bool { return errors.Is(err, shardserver.ErrDamaged) }
