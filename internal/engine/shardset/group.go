package shardset

import (
	"bytes"
	"context"
	"fmt"
	"sync/atomic"

	"github.com/go-logr/logr"
	"golang.org/x/sync/semaphore"

	"github.com/ecvolume/ecvolume/pkg/mdscode"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// A Group is a Set whose volume and code are known.
type Group struct {
	*Set
	N, K int
	// SubSymbols is the number in a block, ℓ.
	SubSymbols int
	Code       *mdscode.Code

	identity shardserver.Identity // of the volume: its index and incarnation mean nothing
	log      logr.Logger
	scratch  *semaphore.Weighted
	damage   atomic.Uint64
	// outsiders is the Mask of shards that last answered as no voter, or were retired since.
	outsiders atomic.Uint32
}

// Identify learns from the shards which volume they hold, and returns their Inventory.
func (s *Set) Identify(ctx context.Context, log logr.Logger) (*Group, View, error) {
	answers := s.ask(ctx, s.All(), Inventory)
	identity := s.identify(answers)
	view := newView(answers, identity)
	if s.volume == (shardserver.VolumeID{}) {
		if err := s.refuseForeign(view); err != nil {
			return nil, view, err
		}
		if view.Where(func(s Shard) bool { return s.Blank() }) == s.All() {
			return nil, view, ErrNotFormatted
		}
	}
	if view.Voters() == 0 {
		return nil, view, s.Unavailable(view.Reasons(), "no shard of the volume can be used")
	}
	group, err := s.newGroup(identity, log)
	if err == nil {
		group.noteView(view)
	}
	return group, view, err
}

func (s *Set) refuseForeign(view View) error {
	for i, shard := range view.Shards {
		if isForeign(shard.Err) {
			return fmt.Errorf("%s: %w", describe(i, s.link(i).address), shard.Err)
		}
	}
	return nil
}

func (s *Set) newGroup(identity shardserver.Identity, log logr.Logger) (*Group, error) {
	stored := identity.Code
	code, err := mdscode.New(stored.N, stored.K, stored.T)
	if err != nil {
		return nil, err
	}
	if !bytes.Equal(code.Coefficients(), stored.Coefficients) {
		return nil, fmt.Errorf("the volume's (%d,%d,%d) code has coefficients that this program does not know", stored.N, stored.K, stored.T)
	}
	return &Group{
		Set: s, N: stored.N, K: stored.K, SubSymbols: code.SubPacketization(), Code: code,
		identity: identity, log: log, scratch: semaphore.NewWeighted(scratchLimit),
	}, nil
}

// Elsewhere returns a Group for the same volume at other addresses.
func (g *Group) Elsewhere(other *Set) (*Group, error) {
	if other.Size() != g.N {
		return nil, fmt.Errorf("%d addresses for %d shards", other.Size(), g.N)
	}
	return other.newGroup(g.identity, g.log)
}

// Look asks some shards for their state.
func (g *Group) Look(ctx context.Context, shards Mask, detail Detail) View {
	view := newView(g.ask(ctx, shards, detail), g.identity)
	g.noteView(view)
	return view
}

// Hopeless reports whether a stripe is lost if the given shards lack it. What a replaced or unadmitted disk
// lacks proves nothing, since the disk that counts is elsewhere.
func (g *Group) Hopeless(lacking Mask) bool {
	return g.N-(lacking&^Mask(g.outsiders.Load())).Count() < g.K
}

// Gather is Look without the wait for silent shards, unless too few others can be written.
func (g *Group) Gather(ctx context.Context, likely Mask, need int, detail Detail) View {
	view := g.Look(ctx, likely, detail)
	if likely != g.All() && view.Writable().Count() < need {
		return g.Look(ctx, g.All(), detail)
	}
	return view
}

// A Call is a request to the shard with the given index.
type Call func(ctx context.Context, index int, client shardserver.Client) error

// Each makes a request of some shards at once. With a roster, only the incarnations in it will answer.
func (g *Group) Each(ctx context.Context, shards Mask, roster shardserver.Roster, deadline Deadline, call Call) Results {
	return g.each(ctx, shards, deadline, func(ctx context.Context, i int, conn Conn) error {
		identity := g.identity
		identity.Index, identity.Incarnation = i, 0
		if roster != nil {
			identity.Incarnation = roster[i]
		}
		return call(ctx, i, shardserver.NewClient(conn, identity))
	})
}

// Collect deletes from some shards what a manifest makes garbage.
func (g *Group) Collect(ctx context.Context, shards Mask, epoch uint64, manifest Manifest) Results {
	keep := make([]shardserver.SegmentID, len(manifest.Segments))
	for i, segment := range manifest.Segments {
		keep[i] = segment.ID
	}
	return g.Each(ctx, shards, nil, Deadline{SlowLimit, manifest.MinWriteShards}, func(ctx context.Context, _ int, c shardserver.Client) error {
		return c.Collect(ctx, epoch, manifest.Watermark, keep)
	})
}

// ChecksumFailures returns how many damaged blocks this Group's reads have met.
func (g *Group) ChecksumFailures() uint64 { return g.damage.Load() }

func (g *Group) noteDamage(index int, segment shardserver.SegmentID) {
	// A dying disk can fail thousands of reads a second: log the 1st, 2nd, 4th and so on.
	if count := g.damage.Add(1); count&(count-1) == 0 {
		g.log.Info("A block failed its checksum and is read from the other shards; a scrub mends it",
			"shard", index, "segment", segment.String(), "failures", count)
	}
}
