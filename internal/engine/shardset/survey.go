package shardset

import (
	"context"
	"time"

	"github.com/ecvolume/ecvolume/internal/base/pause"
	"github.com/ecvolume/ecvolume/internal/engine/lineage"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// A ShardState sums up one shard.
type ShardState string

// The states of a shard.
const (
	Unreachable ShardState = "Unreachable"
	Blank       ShardState = "Blank"
	// Joining has an identity, and is not admitted yet.
	Joining ShardState = "Joining"
	// Behind is admitted, but lacks data or missed a decision. A repair makes it Current.
	Behind  ShardState = "Behind"
	Current ShardState = "Current"
	// Retired was replaced by a later incarnation.
	Retired ShardState = "Retired"
	// Foreign is another volume's shard, or has another index.
	Foreign ShardState = "Foreign"
	// Damaged has no superblock that can be read.
	Damaged ShardState = "Damaged"
)

// Health is what the shards say about a volume. Its settings are zero while no admitted shard answers.
type Health struct {
	Volume                       shardserver.VolumeID
	N, K, T                      int
	Capacity                     int64
	SparePercent, MinWriteShards int
	// Generation is the highest that a shard has promised.
	Generation uint32
	HoldsData  bool
	Tree       lineage.Tree
	Origin     Origin
	Shards     []ShardHealth
}

// ShardHealth is one shard's part of Health.
type ShardHealth struct {
	Index int
	State ShardState
	// Problem says in plain words why the shard cannot be reached or written, if it cannot.
	Problem                            string
	Incarnation                        uint64
	UsedBytes, FreeBytes, MissingBytes int64
	// FileSystem is the same for those shards of one machine that share FreeBytes. It is zero if it is not known.
	FileSystem uint64
	// ChecksumFailures counts from the start of the shard's process.
	ChecksumFailures uint64
	// Full means that the disk has no room, and Failed that it failed a write and is now read-only.
	Full, Failed bool
}

// stripeOnItsWay is how much later than the others a shard may store a stripe, and not be called Behind for it.
const stripeOnItsWay = 500 * time.Millisecond

// Survey reports on the shards, and changes nothing. A silent shard costs QuickLimit.
func (s *Set) Survey(ctx context.Context) Health {
	answers := s.ask(ctx, s.All(), Inventory)
	identity := s.identify(answers)
	first := newView(answers, identity)
	health := first.health(first)
	if behind := s.All().Where(func(i int) bool { return health.Shards[i].State == Behind }); behind != 0 {
		// Shards answer at different moments, so one may seem to lack what a live writer has only just listed.
		manifest, _ := first.Manifest(first.Voters())
		if (behind & manifest.Members(first)).Where(func(i int) bool { return first.tailBegunWithout(first.Shards[i], manifest) }) != 0 {
			_ = pause.For(ctx, stripeOnItsWay)
		}
		again := s.ask(ctx, behind, Inventory)
		for i := range (s.All() &^ behind).Each() {
			again[i] = first.Shards[i]
		}
		second := newView(again, identity).health(first)
		for i := range behind.Each() {
			health.Shards[i] = second.Shards[i]
		}
	}
	return health
}

// health judges each shard by what was known in an earlier view, or the same one.
func (v View) health(earlier View) Health {
	health := Health{Generation: Generation(v.Promised.Epoch), Shards: make([]ShardHealth, len(v.Shards))}
	manifest, err := earlier.Manifest(earlier.Voters())
	if err == nil {
		_, holder := earlier.Version(earlier.Voters())
		identity := earlier.Shards[holder].Identity
		health.Volume, health.N, health.K, health.T = identity.Volume, identity.Code.N, identity.Code.K, identity.Code.T
		health.Capacity, health.HoldsData, health.Origin = manifest.Capacity, manifest.HoldsData, manifest.Origin
		health.SparePercent, health.MinWriteShards, health.Tree = manifest.SparePercent, manifest.MinWriteShards, manifest.Tree
	}
	for i, shard := range v.Shards {
		h := ShardHealth{
			Index: i, Problem: shard.Problem, Incarnation: shard.Incarnation, Full: shard.Full, Failed: shard.Failed,
			UsedBytes: shard.UsedBytes, FreeBytes: shard.FreeBytes, FileSystem: shard.FileSystem, ChecksumFailures: shard.ChecksumFailures,
		}
		switch {
		case isForeign(shard.Err):
			h.State, h.Problem = Foreign, shard.Err.Error()
		case shard.Err != nil:
			h.State, h.Problem = Unreachable, shard.Err.Error()
		case shard.Damaged:
			h.State = Damaged
		case v.Retired(shard):
			h.State = Retired
		case shard.Blank():
			h.State, h.MissingBytes = Blank, manifest.Missing(shard.State)
		case !shard.Admitted:
			h.State, h.MissingBytes = Joining, manifest.Missing(shard.State)
		default:
			lag := v.Lag(i, earlier)
			if h.State, h.MissingBytes = Behind, lag.MissingBytes; lag == (Lag{}) {
				h.State = Current
			}
		}
		health.Shards[i] = h
	}
	return health
}
