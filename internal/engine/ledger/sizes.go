package ledger

import (
	"cmp"
	"encoding/binary"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// A Scale is the size of the smallest full segment, in bytes of payload. Stripes, checkpoints and the fixed
// reserve are sized from it, so a small one lets a test reach them with little data. Zero is 16 MiB.
type Scale int64

func (s Scale) bytes() int64 { return int64(cmp.Or(s, 16<<20)) }

// ShardBytes returns the most that one shard's segments take: its part of the capacity, of the spare space,
// and of a fixed reserve of eight times the scale.
func (s Scale) ShardBytes(capacity int64, k, sparePercent int) int64 {
	const reserveSegments = 8
	return (capacity + capacity/100*int64(sparePercent) + reserveSegments*s.bytes()) / int64(k)
}

const (
	pageSize = shardset.PageSize

	// maxStripeBytes bounds a stripe's n blocks together, and with them the engine's buffers.
	maxStripeBytes = 12 << 20
	// maxSegmentBytes keeps a segment, with one stripe more, within the 2^18 pages that the map can index.
	maxSegmentBytes = 1000 << 20
	// segmentsPerVolume keeps the cleaner's working room under 1% of the capacity, and the manifest small.
	segmentsPerVolume = 512
	// MaxSegmentStripes bounds the table of stripes that a checkpoint stores in one piece.
	MaxSegmentStripes = 1 << 14
	// LeafPages is how many pages one leaf of the map covers.
	LeafPages = 1 << 12
	// SliceChunks is how many chunks of a checkpoint are written in a row. Data and chunks cannot share a segment,
	// so fewer would break the log into many small ones; more would keep a flush waiting.
	SliceChunks = 16

	// maxTrimBytes is an op of any count at any distance.
	maxTrimBytes = 10
	// stampBytes is any stamp, as an op too.
	stampBytes = 4
	// leastShare is the inverse of the share of garbage that a full volume is sure to have. The spare space of
	// any supported code leaves more, which TestEveryFullVolumeHasGarbageEnough checks.
	leastShare = 64
)

// A Shape is what a volume's sizes follow from.
type Shape struct {
	N, K, SubSymbols int
	Capacity         int64
	SparePercent     int
	Scale            Scale
	// Stamped means that the volume has had a snapshot, so each page that is moved may come with a stamp of its own.
	Stamped bool
}

// budgetFor adds room for stamps to the widest codes. Every shard has every descriptor, so there they would take most
// of the least spare space.
func (s Shape) budgetFor(data int64) int64 {
	const widestWithRoom, ampleSpare = 20, 15
	budget := s.Scale.ShardBytes(data, s.K, s.SparePercent)
	if s.Stamped && s.K > widestWithRoom && s.SparePercent < ampleSpare {
		budget += budget / pageSize * int64(s.K) * stampBytes
	}
	return budget
}

// Sizes bounds what things cost. Unless they count pages, its figures are bytes on one shard.
type Sizes struct {
	// StripePages is the pages in a full stripe.
	StripePages int64
	// Segment is the length at which a segment ends.
	Segment int64
	// Budget is what all segments may take, without snapshots.
	Budget int64

	shape   Shape
	perFile int64 // what the file system wastes on a segment
	opBytes int64 // the most that a descriptor spends on a written page
	// padding is the most that a stripe, in a segment of its own, takes beyond its share of full ones.
	padding int64
	stripe  int64 // the most that a full stripe takes, in a segment of its own
	chunk   int64 // a chunk of a checkpoint ends once its items take this much
	// passRoom is for one pass of the cleaner: the fullest segment, and beside it enough of others that
	// their garbage outweighs the pass's padding.
	passRoom int64
	// cleaning is that, and what is wasted on a victim whose last page turns out to be unreadable.
	cleaning int64
	// writeFloor is the headroom that a write needs: its own batch, and a stripe each for trims and for a failure.
	writeFloor int64
}

// NewSizes works out a volume's sizes.
func NewSizes(shape Shape) Sizes {
	k, scale := int64(shape.K), shape.Scale.bytes()
	s := Sizes{
		shape: shape, perFile: scale / 4096, StripePages: stripePages(shape),
		Segment: min(max(scale, shape.Capacity/segmentsPerVolume), maxSegmentBytes) / k,
		Budget:  shape.budgetFor(shape.Capacity),
		opBytes: 1 + int64(len(binary.AppendVarint(nil, shape.Capacity/pageSize))),
	}
	s.opBytes += s.stamped(stampBytes)
	// A byte more for each sub-symbol covers rounding, and a chunk's descriptor starts with its size.
	s.padding = s.recordBytes(1, binary.MaxVarintLen32) + int64(shape.SubSymbols) + s.perFile
	s.stripe = s.recordBytes(s.StripePages*pageSize, s.StripePages*s.opBytes) + s.perFile
	s.chunk = min(s.stripe, shardserver.MaxDescriptorSize) / 2

	// A stripe of moved pages may split a run, and start a segment.
	growth := s.growthCost(MapSize{Entries: 1, Spans: 1, Tables: 1, Stripes: 1})
	s.padding, s.stripe = s.padding+growth, s.stripe+growth

	fullest := s.pagesCost(s.Segment*k/pageSize + s.StripePages)
	s.passRoom = fullest + min(fullest, leastShare*s.padding) + 2*s.padding
	s.cleaning = s.passRoom + fullest
	s.writeFloor = s.batchCost(Batch{Pages: s.StripePages}) + 2*s.stripe
	return s
}

func (s *Sizes) stamped(figure int64) int64 {
	if !s.shape.Stamped {
		return 0
	}
	return figure
}

func stripePages(shape Shape) int64 {
	k, subSymbols := int64(shape.K), int64(shape.K*shape.SubSymbols)
	// With sub-symbols of whole pages, a page is read as one checksummed piece.
	limit, unit := min(shape.Scale.bytes()/2, maxStripeBytes*k/int64(shape.N)), subSymbols*pageSize
	if limit < unit {
		unit = subSymbols * shardserver.SubSymbolUnit
	}
	return max(1, max(1, limit/unit)*unit/pageSize)
}

// SubSymbolSize returns the smallest that holds a payload.
func (s *Sizes) SubSymbolSize(payload int) int {
	unit := s.shape.K * s.shape.SubSymbols * shardserver.SubSymbolUnit
	return (payload + unit - 1) / unit * shardserver.SubSymbolUnit
}

// PayloadSize returns the size of a full stripe's payload, with its padding.
func (s *Sizes) PayloadSize() int {
	return s.SubSymbolSize(int(s.StripePages)*pageSize) * s.shape.K * s.shape.SubSymbols
}

func (s *Sizes) recordBytes(payload, descriptor int64) int64 {
	stripe := shardserver.Stripe{SubSymbolSize: s.SubSymbolSize(int(payload)), Checksums: make([]uint32, s.shape.N)}
	return stripe.Layout().End(s.shape.SubSymbols) + descriptor
}

// pagesCost bounds what pages take in full stripes. A last stripe that is not full adds padding.
func (s *Sizes) pagesCost(pages int64) int64 {
	return (pages*s.stripe + s.StripePages - 1) / s.StripePages
}

// A Batch counts what one stripe of a user's changes holds.
type Batch struct {
	Pages, Trims int64
	// TrimmedLeaves is how many leaves its trims may make.
	TrimmedLeaves int64
}

func (s *Sizes) trimOf(pages int64) Batch {
	return Batch{Trims: 1, TrimmedLeaves: s.stamped((pages+LeafPages-2)/LeafPages + 1)}
}

// batchCost counts the stripe twice: a try that fails may stay behind the end of its segment.
// Later tries start empty segments, which are deleted if they fail.
func (s *Sizes) batchCost(b Batch) int64 {
	changes := b.Pages + b.Trims
	if changes == 0 {
		return 0
	}
	// A change adds an entry and may split one, in its own leaf and in a loose one below.
	entries := 2*changes + s.stamped(changes)
	growth := trimmedLeaves(b.TrimmedLeaves)
	growth.Add(MapSize{Leaves: b.Pages, Stamped: s.stamped(b.Pages), Entries: entries, Spans: entries}, +1)
	return 2*(s.pagesCost(b.Pages)+b.Trims*maxTrimBytes+s.padding) + s.growthCost(growth)
}
