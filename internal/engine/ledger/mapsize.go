package ledger

// A MapSize counts items of the map, as a checkpoint stores them.
type MapSize struct {
	Leaves, Entries int64
	// Stamped counts the leaves whose stamp is not zero.
	Stamped int64
	// Spans is no less than the stretches of stored pages, and of lost ones, in the leaves.
	Spans int64
	// Tables is one for each data segment, and Stripes their rows.
	Tables, Stripes int64
}

// Add adds other, or with a sign of -1 takes it away.
func (m *MapSize) Add(other MapSize, sign int64) {
	m.Leaves += sign * other.Leaves
	m.Stamped += sign * other.Stamped
	m.Entries += sign * other.Entries
	m.Spans += sign * other.Spans
	m.Tables += sign * other.Tables
	m.Stripes += sign * other.Stripes
}

// Bytes bounds the payload and the descriptor that the items take, while segment numbers are below 2^35.
func (m MapSize) Bytes() (payload, descriptor int64) {
	// A leaf's figure allows for the 32 gaps and counts in it that can need a second byte.
	const leaf, entry, table, stripe = 38, 10, 9, 11
	const leafOutline, spanOutline = 8, 5
	// An outline may need two bytes more to come back to the stamp zero.
	const stamps, stampsOutline = 2 * stampBytes, 2*stampBytes + 2
	return m.Leaves*leaf + m.Stamped*stamps + m.Entries*entry + m.Tables*table + m.Stripes*stripe,
		m.Leaves*leafOutline + m.Stamped*stampsOutline + m.Spans*spanOutline
}

// itemBytes spreads the payload over k shards, with its checksums. Every shard has the whole descriptor.
func (s *Sizes) itemBytes(m MapSize) int64 {
	payload, descriptor := m.Bytes()
	k := int64(s.shape.K)
	return (payload+payload/1024+k-1)/k + descriptor
}

// ChunkIsFull reports whether a chunk with these items takes no more.
func (s *Sizes) ChunkIsFull(m MapSize) bool { return s.itemBytes(m) >= s.chunk }

// mapCost bounds what items take in full chunks. A last chunk that is not full adds padding.
func (s *Sizes) mapCost(m MapSize) int64 { return s.inChunks(s.itemBytes(m)) }

func (s *Sizes) inChunks(itemBytes int64) int64 {
	return itemBytes + (itemBytes*s.padding+s.chunk-1)/s.chunk
}

// sliceCost bounds some chunks in a row, taken from a map of that size.
func (s *Sizes) sliceCost(chunks int64, m MapSize) int64 {
	largestItem := max(s.itemBytes(MapSize{Leaves: 1, Stamped: s.stamped(1), Entries: LeafPages, Spans: LeafPages}),
		s.itemBytes(MapSize{Tables: 1, Stripes: MaxSegmentStripes}))
	return min(s.mapCost(m), s.inChunks(chunks*(s.chunk+largestItem))) + s.padding
}

// checkpointRoom is what is set aside for the checkpoint of a map. Whenever its segments leave no room in that
// for another slice, a third of them is garbage, and more than a pass's padding.
func (s *Sizes) checkpointRoom(m MapSize) int64 {
	cost := s.mapCost(m)
	return cost + cost/2 + 2*s.padding + s.sliceCost(SliceChunks, m)
}

// growthCost bounds how much more items raise checkpointRoom.
func (s *Sizes) growthCost(m MapSize) int64 { return 3 * s.mapCost(m) }
