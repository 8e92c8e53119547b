package volume

// maxBatchTrims bounds the trims that a read must look through.
const maxBatchTrims = 256

// A batch is the writes and trims that will make one stripe.
type batch struct {
	ops     ops
	payload []byte
	offsets map[int64]int // in the payload, of each page that was written and not trimmed since
	trims   ops
	flushed bool   // somebody waits for it
	draft   *draft // set once the batch takes no more
}

func newBatch() *batch { return &batch{offsets: map[int64]int{}} }

func (b *batch) reset() {
	clear(b.offsets)
	b.ops, b.payload, b.trims, b.flushed, b.draft = b.ops[:0], b.payload[:0], b.trims[:0], false, nil
}

func (b *batch) full(sizing sizing) bool {
	return b.draft != nil || int64(len(b.payload)) >= sizing.stripePages*pageSize || len(b.trims) >= maxBatchTrims
}

// write takes whole pages until the batch is full, and returns how many bytes it took.
func (b *batch) write(sizing sizing, page int64, data []byte) (taken int) {
	if b.payload == nil {
		b.payload = sizing.newPayload()
	}
	for ; taken < len(data) && !b.full(sizing); page, taken = page+1, taken+pageSize {
		if offset, ok := b.offsets[page]; ok {
			copy(b.payload[offset:], data[taken:taken+pageSize])
			continue
		}
		b.offsets[page] = len(b.payload)
		b.payload = append(b.payload, data[taken:taken+pageSize]...)
		b.ops.add(opWrite, page, 1)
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
	b.ops.add(opTrim, page, count)
	b.trims.add(opTrim, page, count)
}

var zeroPage = make([]byte, pageSize)

// page returns a page's contents, or nil if the batch leaves it alone.
func (b *batch) page(page int64) []byte {
	if offset, ok := b.offsets[page]; ok {
		return b.payload[offset : offset+pageSize]
	}
	for _, trim := range b.trims {
		if page >= trim.page && page < trim.page+trim.count {
			return zeroPage
		}
	}
	return nil
}
