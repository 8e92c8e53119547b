package catalog

import (
	"encoding/binary"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/internal/engine/wire"
)

const (
	pageSize = shardset.PageSize
	// MaxPages is how many pages the largest volume has.
	MaxPages = shardset.MaxCapacity / pageSize
)

// A Kind is what an op does.
type Kind int64

// The kinds of op. The numbers are stored.
const (
	Write Kind = 0
	Trim  Kind = 1
	// Lose marks pages whose loss a person accepted. They fail to read until they are written again.
	Lose Kind = 2

	kindBits = 2
)

// An Op changes a run of pages.
type Op struct {
	Kind        Kind
	Page, Count int64
}

// Ops is a data stripe's descriptor. They apply in order, and each write takes the next pages of the payload.
type Ops []Op

// Add appends an op, or lengthens the last.
func (o *Ops) Add(kind Kind, page, count int64) {
	if last := len(*o) - 1; last >= 0 && (*o)[last].Kind == kind && (*o)[last].Page+(*o)[last].Count == page {
		(*o)[last].Count += count
		return
	}
	*o = append(*o, Op{kind, page, count})
}

// Written returns how many pages the payload has.
func (o Ops) Written() (pages int64) {
	for _, op := range o {
		if op.Kind == Write {
			pages += op.Count
		}
	}
	return pages
}

// Encode appends the stored form. For each op:
//
//	| count×4 + kind (uvarint) | first page minus the end of the op before (signed varint) |
func (o Ops) Encode(buf []byte) []byte {
	var end int64
	for _, op := range o {
		buf = binary.AppendVarint(wire.Append(buf, op.Count<<kindBits|int64(op.Kind)), op.Page-end)
		end = op.Page + op.Count
	}
	return buf
}

// DecodeOps reads ops to the end of the input.
func DecodeOps(r *wire.Reader) (Ops, error) {
	var (
		decoded Ops
		end     int64
	)
	for r.More() {
		word := r.Int(MaxPages<<kindBits | int64(Lose))
		op := Op{Kind: Kind(word % (1 << kindBits)), Count: word >> kindBits, Page: end + r.Signed()}
		if op.Kind > Lose || op.Count == 0 || op.Page < 0 || op.Page > MaxPages-op.Count {
			r.Fail()
		}
		decoded, end = append(decoded, op), op.Page+op.Count
	}
	return decoded, r.Err()
}
