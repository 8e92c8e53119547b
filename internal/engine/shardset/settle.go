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
	// AcceptLoss goes ahead on too little evidence, once every listed shard has given what it has.
	// Only a person may ask for it.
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
	if quorum.AcceptLoss {
		if g.silent(view) != 0 {
			view = g.Look(ctx, g.All(), Inventory)
		}
		// This comes before the promise, which retires the disks that the roster replaces.
		if err := g.refuseSwapped(view); err != nil {
			return Settlement{}, err
		}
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
		reasons[i] = results[i]
	}
	if quorum.AcceptLoss && results.OK() != asked {
		return Settlement{}, g.awaitSilent(asked&^results.OK(), results)
	}
	if err := g.Require(results.OK(), quorum, reasons); err != nil {
		return Settlement{}, err
	}
	settled, kept, err := g.closeLog(ctx, view, results.OK(), quorum)
	if kept != nil {
		settled.LastHolders |= kept.complete(ctx)
	}
	return settled, err
}

// Observe is Settle for a reader: it changes nothing, and covers what was acknowledged before the view was taken.
func (g *Group) Observe(ctx context.Context, view View, quorum Quorum) (Settlement, error) {
	voters := view.Voters()
	if err := g.Require(voters, quorum, view.Reasons()); err != nil {
		return Settlement{}, concluded(err, g.silent(view) == 0)
	}
	settled, _, err := g.closeLog(ctx, view, voters, quorum)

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
	if manifest, err := view.Manifest(view.Voters()); err == nil && slices.ContainsFunc(segments, manifest.Drops) {
		return ErrDropped
	}
	settled, err := g.Observe(ctx, view, Quorum{Size: g.K, Purpose: "reading"})
	switch {
	case err == nil && slices.ContainsFunc(segments, settled.Manifest.Drops):
		return ErrDropped
	case err != nil && errors.Is(failure, ErrLost):
		return err
	}
	return failure
}

var errNoWitness = errors.New("it was in the last write set, and is needed")

// closeLog decides where the log ends. It also returns its examination of the tail, if it keeps an unlisted last stripe.
func (g *Group) closeLog(ctx context.Context, view View, voters Mask, quorum Quorum) (Settlement, *examination, error) {
	settled := Settlement{Voters: voters, Uncertain: voters.Count() < g.K}
	sources := voters
	if settled.Uncertain {
		// A disk that takes no writes cannot promise, but may be the only one left with the last manifest.
		sources |= view.Voters()
	}
	manifest, err := view.Manifest(sources)
	if err != nil {
		return Settlement{}, nil, err
	}
	var kept *examination
	inDoubt := settled.Uncertain
	if manifest.WriteSet != nil {
		witnesses := voters
		if quorum.AcceptLoss {
			// A failed disk makes no promise, but stores nothing more either. Its word may spare pages, as it does for a reader.
			witnesses |= view.Voters()
		}
		x := g.examineTail(ctx, view, manifest, witnesses)
		decision := x.decide()
		switch doubt := decision == lastInDoubt || decision == endInDoubt; {
		case x.failure != nil:
			return Settlement{}, nil, x.failure
		case doubt && !quorum.AcceptLoss:
			return Settlement{}, nil, concluded(g.needMembers(view, manifest, voters), g.silent(view) == 0)
		case doubt:
			inDoubt, settled.Uncertain = true, settled.Uncertain || decision == endInDoubt
		}
		if manifest.Tail().Length = x.end; decision == dropLast {
			manifest.Tail().Length = x.start
		} else if x.start < x.end {
			kept, settled.LastHolders = x, x.holders()
		}
	}
	if inDoubt && quorum.AcceptLoss {
		if err := cmp.Or(g.awaitSilent(g.silent(view), view.Reasons()), g.refuseSwapped(view)); err != nil {
			return Settlement{}, nil, err
		}
	}
	settled.Manifest = manifest.Closed()
	return settled, kept, nil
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
