package catalog

import (
	"encoding/binary"
	"iter"

	"github.com/ecvolume/ecvolume/internal/engine/lineage"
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
	// Date changes no page. Its Count is the stamp of the ops after it, which is zero until then.
	Date Kind = 3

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

// DateOp returns the op that gives later ones a stamp.
func DateOp(stamp lineage.Stamp) Op { return Op{Kind: Date, Count: int64(stamp)} }

// Dated returns ops that have no Date, with a stamp.
func (o Ops) Dated(stamp lineage.Stamp) Ops {
	if stamp == 0 || len(o) == 0 {
		return o
	}
	return append(Ops{DateOp(stamp)}, o...)
}

// stamped yields the ops that change pages.
func (o Ops) stamped() iter.Seq2[lineage.Stamp, Op] {
	return func(yield func(lineage.Stamp, Op) bool) {
		var stamp lineage.Stamp
		for _, op := range o {
			if op.Kind == Date {
				stamp = lineage.Stamp(op.Count)
			} else if !yield(stamp, op) {
				return
			}
		}
	}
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

// Lowest returns the first page that they change, or MaxPages.
func (o Ops) Lowest() int64 {
	lowest := int64(MaxPages)
	for _, op := range o.stamped() {
		lowest = min(lowest, op.Page)
	}
	return lowest
}

// Encode appends the stored form. For each op:
//
//	| count×4 + kind (uvarint) | first page minus the end of the op before (signed varint) |
//
// A Date has only the first.
func (o Ops) Encode(buf []byte) []byte {
	var end int64
	for _, op := range o {
		if buf = wire.Append(buf, op.Count<<kindBits|int64(op.Kind)); op.Kind != Date {
			buf, end = binary.AppendVarint(buf, op.Page-end), op.Page+op.Count
		}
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
		op := Op{Kind: Kind(word % (1 << kindBits)), Count: word >> kindBits}
		if op.Kind == Date {
			if decoded = append(decoded, op); op.Count > int64(lineage.MaxStamp) {
				r.Fail()
			}
			continue
		}
		if op.Page = end + r.Signed(); op.Count == 0 || op.Page < 0 || op.Page > MaxPages-op.Count {
			r.Fail()
		}
		decoded, end = append(decoded, op), op.Page+op.Count
	}
	return decoded, r.Err()
}
