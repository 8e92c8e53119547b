package shardset

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// A Quorum is how many voters a decision needs.
type Quorum struct {
	Size int
	// Purpose completes "... needs 5 shards".
	Purpose string
	// AcceptLoss goes ahead on whatever evidence there is. Only a person may ask for it.
	AcceptLoss bool
}

// A Settlement is a log whose end is decided.
type Settlement struct {
	// Manifest is closed, and lists every stripe that was acknowledged.
	Manifest Manifest
	// Voters are the shards whose word it rests on.
	Voters Mask
	// LastHolders are the shards that have the last stripe, if that may never have been acknowledged.
	LastHolders Mask
	// Uncertain means that a loss was accepted, and later writes may be missing.
	Uncertain bool
	// Overtaken means that Admit found a later manifest committed in this one's place. This one may delete nothing.
	Overtaken bool
}

// Require returns an UnavailableError if there are too few shards for the quorum.
func (g *Group) Require(have Mask, quorum Quorum, reasons Results) error {
	if have.Count() >= quorum.Size {
		return nil
	}
	return g.Unavailable(reasons, "%s needs %d shards and has %d", quorum.Purpose, quorum.Size, have.Count())
}

// Settle has a quorum promise the authority, which stops any writer below it, and decides where the log ends.
// The decision binds nobody until it is committed. The view is a recent Inventory.
func (g *Group) Settle(ctx context.Context, view View, authority shardserver.Authority, quorum Quorum) (Settlement, error) {
	if quorum.AcceptLoss && g.silent(view) != 0 {
		view = g.Look(ctx, g.All(), Inventory)
	}
	view.Roster = authority.Roster
	asked, reasons := view.Writable(), view.Reasons()
	if err := g.Require(asked, quorum, reasons); err != nil {
		return Settlement{}, err
	}
	view.Shards = slices.Clone(view.Shards)
	results := g.Each(ctx, asked, authority.Roster, Deadline{SlowLimit, quorum.Size},
		func(ctx context.Context, i int, c shardserver.Client) error {
			state, err := c.Promise(ctx, authority)
			if err == nil {
				view.Shards[i].State = state
			}
			return err
		})
	for i := range asked.Each() {
		if reasons[i] = results[i]; results[i] != nil && quorum.AcceptLoss {
			return Settlement{}, g.awaitSilent(asked&^results.OK(), results)
		}
	}
	if err := g.Require(results.OK(), quorum, reasons); err != nil {
		return Settlement{}, err
	}
	return g.closeLog(ctx, view, results.OK(), quorum)
}

// Snapshot is Settle for a reader: it changes nothing, and covers what was acknowledged before the view was taken.
func (g *Group) Snapshot(ctx context.Context, view View, quorum Quorum) (Settlement, error) {
	voters := view.Voters()
	if err := g.Require(voters, quorum, view.Reasons()); err != nil {
		return Settlement{}, concluded(err, g.silent(view) == 0)
	}
	settled, err := g.closeLog(ctx, view, voters, quorum)

	// A live writer may have moved on and deleted the tail, which would look like a tail never written.
	// Then its later manifest lists everything that was acknowledged in time.
	again := g.Look(ctx, view.Answered(), Inventory)
	if err := g.Require(again.Voters(), quorum, again.Reasons()); err != nil {
		return Settlement{}, err
	}
	before, _ := view.Version(voters)
	if after, _ := again.Version(again.Voters()); after.Compare(before) <= 0 {
		return settled, err
	}
	manifest, err := again.Manifest(again.Voters())
	return Settlement{Manifest: manifest.Closed(), Voters: again.Voters(), Uncertain: voters.Count() < g.K}, err
}

// ErrDropped means that what could not be read is no longer part of the volume.
var ErrDropped = errors.New("the segment was dropped")

// Explain puts a failure to read some segments, as an earlier look listed them, in the light of a new one. It returns
// ErrDropped if a writer has cleaned one, or its last stripe has turned out never to have been acknowledged.
// It returns ErrLost only if k shards confirm that they are still needed.
func (g *Group) Explain(ctx context.Context, failure error, segments ...Segment) error {
	view := g.Gather(ctx, g.Prompt(), g.K, Inventory)
	// Beside a live writer the tail cannot always be judged, and for other segments it need not be.
	if manifest, err := view.Manifest(view.Voters()); err == nil && slices.ContainsFunc(segments, manifest.drops) {
		return ErrDropped
	}
	settled, err := g.Snapshot(ctx, view, Quorum{Size: g.K, Purpose: "reading"})
	switch {
	case err == nil && slices.ContainsFunc(segments, settled.Manifest.drops):
		return ErrDropped
	case err != nil && errors.Is(failure, ErrLost):
		return err
	}
	return failure
}

var errNoWitness = errors.New("it was in the last write set, and is needed")

// closeLog decides the tail's length. A writer has one stripe in flight, and acknowledges it once every member
// has it. So the shortest member has all that was acknowledged, and at most one stripe more.
func (g *Group) closeLog(ctx context.Context, view View, voters Mask, quorum Quorum) (Settlement, error) {
	manifest, err := view.Manifest(voters)
	if err != nil {
		return Settlement{}, err
	}
	settled := Settlement{Voters: voters, Uncertain: voters.Count() < g.K}
	if manifest.WriteSet != nil {
		tail := manifest.Tail()
		longest := tail.Length
		for _, shard := range view.Shards {
			longest = max(longest, shard.Holding(tail.ID).Length)
		}
		end, proven := g.shortestMember(ctx, view, manifest.Members(view)&voters, *tail, longest)
		if !proven {
			end, settled.Uncertain = longest, true
		}
		if end == longest && end > tail.Length {
			settled.LastHolders = view.Holders(tail.ID, end)
		}
		// A member that is away may show that the last stripe was never acknowledged. It is kept only if it can be read.
		writeSet := g.All().Where(func(i int) bool { return manifest.WriteSet[i] != 0 })
		doubtful := settled.LastHolders != 0 && (manifest.Members(view)&voters != writeSet || settled.LastHolders.Count() < g.K)
		if !proven || doubtful && !g.endsIntact(ctx, view, *tail, end) {
			if !quorum.AcceptLoss {
				return Settlement{}, concluded(g.needMembers(view, manifest, voters), g.silent(view) == 0)
			}
			if g.silent(view) != 0 {
				return Settlement{}, g.awaitSilent(g.silent(view), view.Reasons())
			}
		}
		tail.Length = end
	}
	if settled.Uncertain && quorum.AcceptLoss && g.silent(view) != 0 {
		return Settlement{}, g.awaitSilent(g.silent(view), view.Reasons())
	}
	settled.Manifest = manifest.Closed()
	return settled, nil
}

// shortestMember leaves out members that damage has shortened: those that say so, and those that lack a stripe
// which was certainly acknowledged because it is listed or another follows it.
func (g *Group) shortestMember(ctx context.Context, view View, members Mask, tail Segment, longest int64) (int64, bool) {
	var lengths []int64
	for i := range members.Each() {
		if held := view.Shards[i].Holding(tail.ID); !held.Uncertain && held.Length >= tail.Length {
			lengths = append(lengths, held.Length)
		}
	}
	if len(lengths) == 0 {
		return 0, false
	}
	// A file that vanished looks like one never made. Keeping a first stripe costs one shard's margin at most.
	if slices.Sort(lengths); len(lengths) > 1 && lengths[0] == 0 && lengths[1] > 0 && g.endsIntact(ctx, view, tail, lengths[1]) {
		lengths = lengths[1:]
	}
	acknowledged := lengths[0]
	tail.Length = longest
	for stripe, err := range g.stripesFrom(ctx, view.Holders(tail.ID, acknowledged+1), tail, acknowledged) {
		if err == nil {
			acknowledged = stripe.Offset
		}
	}
	lengths = slices.DeleteFunc(lengths, func(length int64) bool { return length < acknowledged })
	if len(lengths) == 0 {
		return 0, false
	}
	return lengths[0], true
}

// endsIntact reports whether k shards can read their block of the stripe that ends at end, past the tail's listed length.
func (g *Group) endsIntact(ctx context.Context, view View, tail Segment, end int64) bool {
	var last shardserver.Layout
	holders := view.Holders(tail.ID, end)
	for stripe, err := range g.stripesFrom(ctx, holders, Segment{ID: tail.ID, Length: end}, tail.Length) {
		if err != nil {
			return false
		}
		last = stripe.Layout()
	}
	results := g.Each(ctx, holders, nil, Deadline{SlowLimit, g.K}, func(ctx context.Context, _ int, c shardserver.Client) error {
		reads := []shardserver.BlockRead{{Segment: tail.ID, Layout: last, Into: make([]byte, last.SubSymbolSize*g.SubSymbols)}}
		return cmp.Or(c.Read(ctx, reads), reads[0].Err)
	})
	return results.OK().Count() >= g.K
}

func (g *Group) needMembers(view View, manifest Manifest, voters Mask) error {
	reasons := view.Reasons()
	for i, incarnation := range manifest.WriteSet {
		if incarnation == 0 {
			reasons[i] = nil
		} else if reasons[i] == nil && !voters.Has(i) {
			reasons[i] = errNoWitness
		}
	}
	return g.Unavailable(reasons, "to tell how the last write ended, more of the shards that took it must return")
}
