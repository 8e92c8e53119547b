package volume

import (
	"encoding/binary"
	"iter"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/internal/engine/wire"
)

const (
	pageSize = shardset.PageSize
	maxPages = shardset.MaxCapacity / pageSize
)

type opKind int64

// The kinds of op. The numbers are stored.
const (
	opWrite opKind = 0
	opTrim  opKind = 1
	// opLose marks pages whose loss a person accepted. They fail to read until they are written again.
	opLose opKind = 2

	opKindBits = 2
)

// An op changes a run of pages.
type op struct {
	kind        opKind
	page, count int64
}

// ops is a data stripe's descriptor. They apply in order, and each write takes the next pages of the payload.
type ops []op

func (o *ops) add(kind opKind, page, count int64) {
	if last := len(*o) - 1; last >= 0 && (*o)[last].kind == kind && (*o)[last].page+(*o)[last].count == page {
		(*o)[last].count += count
		return
	}
	*o = append(*o, op{kind, page, count})
}

// written returns how many pages the payload has.
func (o ops) written() (pages int64) {
	for _, op := range o {
		if op.kind == opWrite {
			pages += op.count
		}
	}
	return pages
}

// writes yields where the written pages are, if the payload starts at the given location.
func (o ops) writes(at location) iter.Seq[run] {
	return func(yield func(run) bool) {
		for _, op := range o {
			if op.kind != opWrite {
				continue
			}
			if !yield(run{op.page, op.count, at}) {
				return
			}
			at = at.after(op.count)
		}
	}
}

// maxOpSize is the most that a write of a few pages takes.
const maxOpSize = 6

// encode appends the stored form. For each op:
//
//	| count×4 + kind (uvarint) | first page minus the end of the op before (signed varint) |
func (o ops) encode(buf []byte) []byte {
	var end int64
	for _, op := range o {
		buf = binary.AppendVarint(wire.Append(buf, op.count<<opKindBits|int64(op.kind)), op.page-end)
		end = op.page + op.count
	}
	return buf
}

// decodeOps reads ops to the end of the input.
func decodeOps(r *wire.Reader) (ops, error) {
	var (
		decoded ops
		end     int64
	)
	for r.More() {
		word := r.Int(maxPages<<opKindBits | int64(opLose))
		op := op{kind: opKind(word % (1 << opKindBits)), count: word >> opKindBits, page: end + r.Signed()}
		if op.kind > opLose || op.count == 0 || op.page < 0 || op.page > maxPages-op.count {
			r.Fail()
		}
		decoded, end = append(decoded, op), op.page+op.count
	}
	return decoded, r.Err()
}
