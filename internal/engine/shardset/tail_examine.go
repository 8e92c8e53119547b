package shardset

import (
	"context"
	"errors"
	"slices"

	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// An examination gathers the evidence on a tail.
type examination struct {
	tailEvidence
	group *Group
	view  View
	tail  Segment // as listed
	// voting are the members of the write set that voted.
	voting Mask
	// stripe and payload are the last stripe's, if it was read.
	stripe  shardserver.Stripe
	payload []byte
	// failure is why the last stripe is unanswered.
	failure error
}

func (g *Group) examineTail(ctx context.Context, view View, manifest Manifest, voters Mask) *examination {
	x := &examination{group: g, view: view, tail: *manifest.Tail(), voting: manifest.Members(view) & voters}
	x.start, x.end = x.tail.Length, x.tail.Length
	for _, shard := range view.Shards {
		x.end = max(x.end, shard.Holding(x.tail.ID).Length)
	}
	for i, shard := range view.Shards {
		held := shard.Holding(x.tail.ID)
		if x.voting.Has(i) && !held.Uncertain {
			x.members = append(x.members, held.Length)
		} else if manifest.WriteSet[i] != 0 {
			x.absent++
		}
		// A stripe starts wherever a shard's copy ends, so the headers before that need not be read.
		if held.Length < x.end && !held.Uncertain {
			x.start = max(x.start, held.Length)
		}
	}
	if x.decide() == askAgain {
		x.failure = x.readLast(ctx)
	}
	return x
}

func (x *examination) holders() Mask { return x.view.Holders(x.tail.ID, x.end) }

// suppliers adds to the holders those that are unsure of their length, and may read more than they vouch for.
func (x *examination) suppliers() Mask {
	return x.holders() | x.view.Where(func(s Shard) bool { return s.Holding(x.tail.ID).Uncertain })
}

// readLast moves start up to the last stripe, and finds out whether that can be read.
func (x *examination) readLast(ctx context.Context) error {
	g := x.group
	for stripe, err := range g.stripesFrom(ctx, x.view.Holders(x.tail.ID, x.start+1), Segment{ID: x.tail.ID, Length: x.end}, x.start) {
		if errors.Is(err, ErrLost) {
			x.last = unreadable
			return nil
		}
		if err != nil {
			return err
		}
		if x.stripe = stripe; stripe.Layout().End(g.SubSymbols) < x.end {
			x.start = stripe.Layout().End(g.SubSymbols)
		}
	}

	// The shards that are out of sight get another chance, if they could make up k.
	unseen := g.silent(x.view)
	if x.stripe.SubSymbolSize == 0 && x.holders().Count() >= g.K {
		x.last = readable
		return nil
	}
	if x.stripe.SubSymbolSize == 0 || slices.Contains(x.members, x.start) && (x.suppliers()|unseen).Count() < g.K {
		x.last = unreadable
		return nil
	}
	x.payload = make([]byte, g.K*g.SubSymbols*x.stripe.SubSymbolSize)
	gaps := g.Read(ctx, []Extent{{Segment: x.tail.ID, Layout: x.stripe.Layout(), Into: x.payload}})
	switch {
	case len(gaps) == 0:
		x.last = readable
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case slices.ContainsFunc(gaps, func(gap Gap) bool { return !gap.couldRead(gap.unsure & x.suppliers()) }):
		x.last = unreadable
	default:
		return gaps[0].Err
	}
	return nil
}

// complete gives a last stripe that is kept to the members that lack just that, and returns those that took it.
// Otherwise keeping it would leave them behind, and the next loss of a disk could cost a page that was safe before.
// One that fails to take it is behind like any other shard, until a repair.
func (x *examination) complete(ctx context.Context) Mask {
	g := x.group
	lacking := x.voting.Where(func(i int) bool { return x.view.Shards[i].Holding(x.tail.ID).Length == x.start })
	if x.last != readable || lacking == 0 {
		return 0
	}
	blocks := make([][]byte, g.N)
	if size := len(x.payload) / g.K; size > 0 {
		blocks = slices.Collect(slices.Chunk(append(x.payload, make([]byte, (g.N-g.K)*size)...), size))
		if g.Code.Encode(blocks) != nil {
			return 0
		}
	}
	return g.Each(ctx, lacking, x.view.Roster, Deadline{Limit: lastResortLimit}, func(ctx context.Context, i int, c shardserver.Client) error {
		return c.Fill(ctx, x.tail.ID, shardserver.Record{Stripe: x.stripe, Block: blocks[i]})
	}).OK()
}
