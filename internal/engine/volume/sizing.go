package volume

import (
	"cmp"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// A Scale is the size of the smallest full segment, in bytes of payload. Stripes, checkpoints and the fixed
// reserve are sized from it, so a small one lets a test reach them with little data. Zero is 16 MiB.
type Scale int64

func (s Scale) bytes() int64 { return int64(cmp.Or(s, 16<<20)) }

// ShardBytes returns the most that one shard's files take: its part of the capacity, of the spare space,
// and of a fixed reserve of 128 MiB.
func ShardBytes(capacity int64, k, sparePercent int) int64 {
	return Scale(0).ShardBytes(capacity, k, sparePercent)
}

// ShardBytes is the function of that name at this scale.
func (s Scale) ShardBytes(capacity int64, k, sparePercent int) int64 {
	const reserveSegments = 8
	return (capacity + capacity/100*int64(sparePercent) + reserveSegments*s.bytes()) / int64(k)
}

const (
	// maxStripeBytes bounds a stripe's n blocks together, and with them the engine's buffers.
	maxStripeBytes = 12 << 20
	// maxSegmentBytes keeps a segment, with one stripe more, below maxSegmentPages.
	maxSegmentBytes = 1000 << 20
	// segmentsPerVolume keeps the cleaner's working room under 1% of the capacity, and the manifest small.
	segmentsPerVolume = 512
	// maxSegmentRecords bounds the table of stripes that a checkpoint stores in one piece.
	maxSegmentRecords = 1 << 14
)

// sizing holds the sizes that follow from a volume's code and capacity. Unless they count pages, they are
// bytes on one shard.
type sizing struct {
	k, subSymbols int64
	scale         int64

	stripePages int64 // in a full stripe
	segment     int64 // a segment ends once it is this long
	budget      int64 // for all segments
	perFile     int64 // what the file system wastes on a segment
	// padding is the most that a stripe, in a segment of its own, takes beyond its pages.
	padding int64
}

func newSizing(g *shardset.Group, scale Scale, capacity int64, sparePercent int) sizing {
	s := sizing{k: int64(g.K), subSymbols: int64(g.SubSymbols), scale: scale.bytes()}
	s.segment = min(max(s.scale, capacity/segmentsPerVolume), maxSegmentBytes) / s.k
	s.budget = scale.ShardBytes(capacity, g.K, sparePercent)
	s.perFile = s.scale / 4096
	s.padding = s.perFile + shardserver.Stripe{
		SubSymbolSize: shardserver.SubSymbolUnit, Checksums: make([]uint32, g.N),
	}.Layout().End(g.SubSymbols)

	// With sub-symbols of whole pages, a page is read as one checksummed piece.
	limit, unit := min(s.scale/2, maxStripeBytes*s.k/int64(g.N)), s.k*s.subSymbols*pageSize
	if limit < unit {
		unit = s.k * s.subSymbols * shardserver.SubSymbolUnit
	}
	s.stripePages = max(1, max(1, limit/unit)*unit/pageSize)
	return s
}

// subSymbolSize returns the smallest that holds a payload.
func (s sizing) subSymbolSize(payload int) int {
	unit := int(s.k*s.subSymbols) * shardserver.SubSymbolUnit
	return (payload + unit - 1) / unit * shardserver.SubSymbolUnit
}

// newPayload returns an empty buffer for a full stripe and its padding.
func (s sizing) newPayload() []byte {
	return make([]byte, 0, s.subSymbolSize(int(s.stripePages)*pageSize)*int(s.k*s.subSymbols))
}

// cost returns the most that pages take in full stripes.
func (s sizing) cost(pages int64) int64 {
	const checksum = 4
	return pages*(pageSize+checksum)/s.k + pages*maxOpSize + pages*s.padding/s.stripePages
}

// checkpointCost estimates, from above, what a checkpoint of that much of the map takes.
func (s sizing) checkpointCost(size mapSize, stripes int64) int64 {
	const perEntry, perLeaf, perStripe = 10, 8, 10
	// Descriptors are not spread over k shards. They grow with the holes between entries, and a volume
	// with many holes has room to spare.
	return (size.entries*perEntry+stripes*perStripe)/s.k + size.leaves*2*perLeaf + s.padding
}
