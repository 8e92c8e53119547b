package catalog

import "github.com/ecvolume/ecvolume/internal/engine/wire"

// Contents says what a chunk has, so that a window can do without reading the others.
type Contents struct {
	// Leaves reaches from its first leaf to its last.
	Leaves Range
	Tables []StoredTable
}

// A StoredTable is where in a chunk's payload a segment's table is.
type StoredTable struct {
	Segment      uint64
	Offset, Size int32
}

// ContentsOf skims a chunk's payload. Only Load checks all of it.
func ContentsOf(payload []byte) (contents Contents, _ error) {
	r, from, to := wire.NewReader(payload), int64(maxLeaves), int64(0)
	for r.More() {
		switch r.Uint64() {
		case stampedLeafTag:
			r.Skip(2)
			fallthrough
		case leafTag:
			const entryFields = 4
			number := r.Int(maxLeaves - 1)
			from, to = min(from, number), max(to, number+1)
			r.Skip(r.Count() * entryFields)
		case tableTag:
			const stripeFields = 3
			segment, left := r.Uint64(), r.Len()
			r.Skip(r.Count() * stripeFields)
			contents.Tables = append(contents.Tables, StoredTable{segment, int32(len(payload) - left), int32(left - r.Len())})
		default:
			r.Fail()
		}
	}
	if from < to {
		contents.Leaves = Range{from * ColumnSize, (to - from) * ColumnSize}
	}
	return contents, r.Err()
}
