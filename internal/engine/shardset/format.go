package shardset

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/go-logr/logr"

	"github.com/ecvolume/ecvolume/pkg/mdscode"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// FormatOptions describes a new volume. Its n is the size of the Set.
type FormatOptions struct {
	K, T int
	// Capacity is rounded up to whole pages.
	Capacity int64
	// SparePercent and MinWriteShards have defaults.
	SparePercent, MinWriteShards int
}

func (o FormatOptions) manifest(n int) (Manifest, error) {
	capacity, err := CheckCapacity(o.Capacity)
	if err != nil {
		return Manifest{}, err
	}
	m := Manifest{
		Capacity:       capacity,
		SparePercent:   cmp.Or(o.SparePercent, DefaultSparePercent),
		MinWriteShards: cmp.Or(o.MinWriteShards, DefaultMinWriteShards(n, o.K, 1)),
		Watermark:      shardserver.SegmentID{Number: 1},
	}
	if m.SparePercent < MinSparePercent || m.SparePercent > MaxSparePercent {
		return m, fmt.Errorf("spare space of %d%% is not between %d%% and %d%%", m.SparePercent, MinSparePercent, MaxSparePercent)
	}
	return m, CheckMinWriteShards(n, o.K, m.MinWriteShards)
}

// Format makes a volume on all n shards. First every shard joins, then every shard is admitted, so an
// interrupted format can be told from a volume that lost shards, and is finished by the next.
// If k or more shards of a volume were admitted and some are blank, it too is ErrFormatted, and needs a repair.
func (s *Set) Format(ctx context.Context, options FormatOptions) error {
	code, err := mdscode.New(s.Size(), options.K, options.T)
	if err != nil {
		return err
	}
	manifest, err := options.manifest(s.Size())
	if err != nil {
		return err
	}
	wanted := shardserver.Code{N: s.Size(), K: options.K, T: options.T, Coefficients: code.Coefficients()}

	answers := s.ask(ctx, s.All(), Inventory)
	if err := s.refuseAliases(answers); err != nil {
		return err
	}
	identity := s.identify(answers)
	view := newView(answers, identity)
	if err := s.checkUnformatted(view, options.K); err != nil {
		return err
	}
	if identity.Incarnation != 0 && !identity.Code.Equal(wanted) {
		return fmt.Errorf("a format with the code (%d,%d,%d) was begun on these shards: finish it with that code, or empty them",
			identity.Code.N, identity.Code.K, identity.Code.T)
	}
	if identity.Code = wanted; identity.Volume == (shardserver.VolumeID{}) {
		identity.Volume = shardserver.NewVolumeID()
	}
	g, err := s.newGroup(identity, logr.Discard())
	if err != nil {
		return err
	}
	// One at a time, so that a shard which is listed under two names always takes the first of its places.
	for i := range s.All().Each() {
		if err := g.Join(ctx, view, Mask(1)<<i); err != nil {
			return cmp.Or(s.refuseAliases(s.ask(ctx, s.All(), Brief)), err)
		}
	}
	return g.admitFounders(ctx, view, manifest)
}

// refuseAliases finds a shard that answers in two places. It cannot tell blank ones apart.
func (s *Set) refuseAliases(answers []Shard) error {
	for i, shard := range answers {
		first := slices.IndexFunc(answers, func(other Shard) bool { return other.Target == shard.Target })
		if shard.Incarnation != 0 && first != i {
			return fmt.Errorf("one shard is listed twice, as %s and %s: keep it as shard %d, and list another in its other place",
				describe(first, s.link(first).address), describe(i, s.link(i).address), shard.Index)
		}
	}
	return nil
}

func (s *Set) checkUnformatted(view View, k int) error {
	if err := s.refuseForeign(view); err != nil {
		return err
	}
	admitted := view.Where(func(s Shard) bool { return s.Admitted })
	joined := view.Where(func(s Shard) bool { return s.Incarnation != 0 })
	used := view.Where(func(s Shard) bool { return s.Promised.Ballot.Epoch != 0 || len(s.Holdings) > 0 })
	// Without an expected id, nothing says that the blank ones are not lost shards of a volume.
	if used != 0 || admitted == s.All() ||
		admitted != 0 && joined != s.All() && (admitted.Count() >= k || s.volume == shardserver.VolumeID{}) {
		return ErrFormatted
	}
	reasons := make(Results, s.Size())
	for i, shard := range view.Shards {
		if shard.Damaged {
			return fmt.Errorf("%s is not blank: %s", describe(i, s.link(i).address), shard.Problem)
		}
		reasons[i] = shard.Err
	}
	if reasons.OK() != s.All() {
		return s.Unavailable(reasons, "formatting needs all %d shards", s.Size())
	}
	return nil
}

func (g *Group) admitFounders(ctx context.Context, view View, manifest Manifest) error {
	// The round lets this manifest replace that of an interrupted format.
	authority := shardserver.Authority{Ballot: NextRound(view.Promised), Roster: make(shardserver.Roster, g.N)}
	for i, shard := range view.Shards {
		authority.Roster[i] = shard.Incarnation
	}
	encoded := manifest.Encode()
	results := g.Each(ctx, g.All(), authority.Roster, Deadline{Limit: SlowLimit}, func(ctx context.Context, i int, c shardserver.Client) error {
		if view.Shards[i].Admitted {
			return c.Commit(ctx, authority, 0, encoded)
		}
		return c.Admit(ctx, authority, 0, encoded)
	})
	return g.RequireAll(g.All(), results, "formatting was interrupted, and can be run again")
}
