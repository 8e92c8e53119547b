package volume

import "github.com/ecvolume/ecvolume/internal/engine/catalog"

// maxBatchTrims bounds the trims that a read must look through.
const maxBatchTrims = 256

// A batch is the writes and trims that will make one stripe.
type batch struct {
	limit   int // of the payload
	ops     catalog.Ops
	payload []byte
	offsets map[int64]int // in the payload, of each page that was written and not trimmed since
	trims   catalog.Ops
	flushed bool   // somebody waits for it
	draft   *draft // set once the batch takes no more
}

func newBatch(pages int64) *batch {
	return &batch{limit: int(pages * pageSize), offsets: map[int64]int{}}
}

func (b *batch) reset() {
	clear(b.offsets)
	b.ops, b.payload, b.trims, b.flushed, b.draft = b.ops[:0], b.payload[:0], b.trims[:0], false, nil
}

func (b *batch) full() bool {
	return b.draft != nil || len(b.payload) >= b.limit || len(b.trims) >= maxBatchTrims
}

// write takes whole pages until the batch is full, and returns how many bytes it took.
func (b *batch) write(page int64, data []byte) (taken int) {
	for ; taken < len(data) && !b.full(); page, taken = page+1, taken+pageSize {
		if offset, ok := b.offsets[page]; ok {
			copy(b.payload[offset:], data[taken:taken+pageSize])
			continue
		}
		b.offsets[page] = len(b.payload)
		b.payload = append(b.payload, data[taken:taken+pageSize]...)
		b.ops.Add(catalog.Write, page, 1)
	}
	return taken
}

func (b *batch) trim(page, count int64) {
	if count < int64(len(b.offsets)) {
		for p := page; p < page+count; p++ {
			delete(b.offsets, p)
		}
	} else {
		for p := range b.offsets {
			if p >= page && p < page+count {
				delete(b.offsets, p)
			}
		}
	}
	b.ops.Add(catalog.Trim, page, count)
	b.trims.Add(catalog.Trim, page, count)
}

var zeroPage = make([]byte, pageSize)

// page returns a page's contents, or nil if the batch leaves it alone.
func (b *batch) page(page int64) []byte {
	if offset, ok := b.offsets[page]; ok {
		return b.payload[offset : offset+pageSize]
	}
	for _, trim := range b.trims {
		if page >= trim.Page && page < trim.Page+trim.Count {
			return zeroPage
		}
	}
	return nil
}
