package shardset

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ecvolume/ecvolume/internal/base/feature"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// Enable turns features on for the volume. The writer calls it, with its authority, before it first stores anything
// that needs them; once that has succeeded it need never be called again, which the manifest should record.
//
// It needs all n shards. If one does not know a feature nothing is changed, and the error is errors.ErrUnsupported.
// After an UnavailableError some shards may have the features on, which only keeps older programs off those shards.
// The next call, with an authority that is up to date, does the rest.
//
// Success covers every later incarnation too. A repair has a shard promise the new roster before it admits a disk.
// Had that come first, the shard would have refused this authority. So it comes later, and the repair is either
// refused or passes the features on.
func (g *Group) Enable(ctx context.Context, authority shardserver.Authority, features feature.Set) error {
	if unknown := features &^ feature.Known(); unknown != 0 {
		return fmt.Errorf("%w: this program does not know the feature %v", errors.ErrUnsupported, unknown)
	}
	view := g.Look(ctx, g.All(), Brief)
	if view.Promised.Epoch > authority.Ballot.Epoch {
		return shardserver.ErrFenced
	}
	if err := g.requireKnown(view, view.Voters(), features); err != nil {
		return err
	}
	purpose := fmt.Sprintf("turning on the feature %v", features)
	if err := g.Require(view.Writable(), Quorum{Size: g.N, Purpose: purpose}, view.Reasons()); err != nil {
		return err
	}
	if !slices.Equal(view.Roster, authority.Roster) {
		return g.Unavailable(nil, "%s needs the latest roster, and a shard was replaced", purpose)
	}
	return g.enable(ctx, g.All(), authority, features, purpose+" was interrupted")
}

func (g *Group) enable(ctx context.Context, shards Mask, authority shardserver.Authority, features feature.Set, failure string) error {
	results := g.Each(ctx, shards, authority.Roster, Deadline{Limit: SlowLimit}, func(ctx context.Context, _ int, c shardserver.Client) error {
		return c.Enable(ctx, authority, features)
	})
	return g.RequireAll(shards, results, failure)
}

// features returns those that any voter has on.
func (v View) features() (on feature.Set) {
	for i := range v.Voters().Each() {
		on |= v.Shards[i].Features
	}
	return on
}

// requireKnown names the shards whose program is too old for some features.
func (g *Group) requireKnown(view View, shards Mask, features feature.Set) error {
	var old []string
	for i := range shards.Each() {
		if unknown := features &^ view.Shards[i].KnownFeatures; unknown != 0 {
			old = append(old, fmt.Sprintf("%s does not know the feature %v", describe(i, g.link(i).address), unknown))
		}
	}
	if len(old) == 0 {
		return nil
	}
	return fmt.Errorf("%w: %s; upgrade first", errors.ErrUnsupported, strings.Join(old, "; "))
}

// passFeaturesOn gives shards that have joined, and are not admitted, the features that others have on.
func (g *Group) passFeaturesOn(ctx context.Context, view View, joined Mask, features feature.Set) error {
	incarnations := make(shardserver.Roster, g.N)
	for i := range joined.Each() {
		incarnations[i] = view.Shards[i].Incarnation
	}
	lacking := joined.Where(func(i int) bool { return features&^view.Shards[i].Features != 0 })
	return g.enable(ctx, lacking, shardserver.Authority{Roster: incarnations}, features, "a replacement could not take the volume's features")
}

// featuresAfterPromise asks shards that have promised a new roster. Any one of them has all that may be in use: see Enable.
func (g *Group) featuresAfterPromise(ctx context.Context, promised Mask) (feature.Set, error) {
	view := g.Look(ctx, promised, Brief)
	return view.features(), g.Require(view.Voters(), Quorum{Size: 1, Purpose: "learning the volume's features"}, view.Reasons())
}
