package shardset

import (
	"context"
	"fmt"

	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// CheckTargets says why some shards can never be brought up to date, if they cannot.
func (g *Group) CheckTargets(view View, targets Mask) error {
	for i := range targets.Each() {
		if s := view.Shards[i]; isForeign(s.Err) || s.Damaged || view.Retired(s) {
			return fmt.Errorf("%s cannot be repaired: %w; give it an empty directory", describe(i, g.link(i).address), view.Reasons()[i])
		}
	}
	return nil
}

// Join gives each blank shard among the targets a new incarnation, and updates the view. Targets that are not admitted
// take on the volume's features before they store anything, and nothing is changed if one does not know them.
func (g *Group) Join(ctx context.Context, view View, targets Mask) error {
	newcomers := targets & view.Where(func(s Shard) bool { return !s.Admitted })
	if err := g.requireKnown(view, newcomers, view.features()); err != nil {
		return err
	}
	blank := targets & view.Where(func(s Shard) bool { return s.Blank() })
	fresh := make(shardserver.Roster, g.N)
	for i := range blank.Each() {
		fresh[i] = above(view.Roster[i])
	}
	results := g.Each(ctx, blank, fresh, Deadline{Limit: SlowLimit}, func(ctx context.Context, i int, c shardserver.Client) error {
		if err := c.Join(ctx); err != nil {
			return err
		}
		view.Shards[i].Identity = shardserver.Identity{
			Target: shardserver.Target{Volume: g.identity.Volume, Index: i, Incarnation: fresh[i]}, Code: g.identity.Code,
		}
		return nil
	})
	if err := g.RequireAll(blank, results, "a blank shard could not join"); err != nil {
		return err
	}
	return g.passFeaturesOn(ctx, view, newcomers, view.features())
}

// RequireAll returns an UnavailableError unless all of the given shards succeeded.
func (g *Group) RequireAll(shards Mask, results Results, need string) error {
	if results.OK()&shards == shards {
		return nil
	}
	reasons := make(Results, len(results))
	for i := range shards.Each() {
		reasons[i] = results[i]
	}
	return g.Unavailable(reasons, "%s", need)
}

// Admit closes the log in a new round, without fencing its writer, and then admits the targets that have joined.
// Every target is left with a closed manifest: once it holds what that lists, it is current.
//
// The same promise retires the incarnations that the targets replace. The closed manifest is committed before
// they count, so that it outranks any manifest which only an absent shard knows of.
func (g *Group) Admit(ctx context.Context, view View, targets Mask, quorum Quorum) (Settlement, error) {
	joined := targets & view.Where(func(s Shard) bool { return s.Incarnation != 0 && !s.Admitted })
	fresh := make(shardserver.Roster, g.N)
	for i := range joined.Each() {
		fresh[i] = view.Shards[i].Incarnation
	}
	authority := shardserver.Authority{Ballot: NextRound(view.Promised), Roster: view.Roster.Merge(fresh)}
	settled, err := g.Settle(ctx, view, authority, quorum)
	if err != nil {
		return settled, err
	}

	encoded, deadline := settled.Manifest.Encode(), Deadline{SlowLimit, quorum.Size}
	results := g.Each(ctx, settled.Voters, authority.Roster, deadline, func(ctx context.Context, _ int, c shardserver.Client) error {
		return c.Commit(ctx, authority, 0, encoded)
	})
	committed := results.OK()
	if settled.Overtaken = committed.Count() < quorum.Size; settled.Overtaken {
		// A live writer may have been quicker, and its manifest serves as well.
		committed |= g.Look(ctx, settled.Voters, Brief).Where(func(s Shard) bool {
			return s.Version.Ballot.Compare(authority.Ballot) > 0
		})
	}
	if err := g.Require(committed, quorum, results); err != nil {
		return settled, err
	}

	if joined == 0 {
		return settled, nil
	}
	// The view may be from before a feature was turned on.
	features, err := g.featuresAfterPromise(ctx, committed)
	if err == nil {
		err = g.passFeaturesOn(ctx, view, joined, features)
	}
	if err != nil {
		return settled, err
	}
	results = g.Each(ctx, joined, authority.Roster, Deadline{Limit: SlowLimit}, func(ctx context.Context, _ int, c shardserver.Client) error {
		return c.Admit(ctx, authority, 0, encoded)
	})
	return settled, g.RequireAll(joined, results, "a replacement could not be admitted")
}
