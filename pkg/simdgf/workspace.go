package simdgf

import (
	"slices"
	"sync"
	"unsafe"
)

const (
	// scratchSkew is the gap between scratch regions, which spreads them over the cache's sets.
	scratchSkew   = 5 * vectorBytes
	prefetchBytes = 512
)

// A workspace is the memory of one Run.
type workspace struct {
	// buffers holds the caller's buffers and the scratch, numbered as operands number them. Being
	// referred to from here puts them on the heap, where they neither move nor die while addresses
	// points into them.
	buffers []buffer
	first   [Scratch + 1]int // each space's first buffer
	size    int

	scratch          []byte
	addresses, fresh []uintptr // of the program's operands, and of its fresh ones
}

type buffer struct {
	bytes  []byte
	stride int // from one region to the next
}

var workspaces = sync.Pool{New: func() any { return new(workspace) }}

func acquireWorkspace(p *Program, size int, in, out [][]byte) *workspace {
	w, _ := workspaces.Get().(*workspace)
	w.size = size
	w.buffers = w.buffers[:0]
	for space, buffers := range [...][][]byte{Input: in, Output: out} {
		w.first[space] = len(w.buffers)
		for _, bytes := range buffers[:len(p.extents[space])] {
			w.buffers = append(w.buffers, buffer{bytes, size})
		}
	}
	w.first[Scratch] = len(w.buffers)
	for _, regions := range p.extents[Scratch] {
		stride := min(size, p.window)&^(vectorBytes-1) + scratchSkew
		w.scratch = slices.Grow(w.scratch[:0], regions*stride+vectorBytes)
		aligned := w.scratch[-address(w.scratch)%vectorBytes : cap(w.scratch)]
		w.buffers = append(w.buffers, buffer{aligned, stride})
	}
	return w
}

func (w *workspace) release() {
	clear(w.buffers)
	workspaces.Put(w)
}

func address(bytes []byte) uintptr {
	return uintptr(unsafe.Pointer(unsafe.SliceData(bytes)))
}

// runKernels handles the first end bytes of every region.
func (w *workspace) runKernels(p *Program, end int) {
	w.addresses = slices.Grow(w.addresses[:0], len(p.operands))
	addresses, buffers := w.addresses[:len(p.operands)], w.buffers
	for i, o := range p.operands {
		b := &buffers[o.buffer]
		addresses[i] = address(b.bytes) + uintptr(o.index)*uintptr(b.stride)
	}
	streaming := end >= p.streamFrom
	if streaming {
		w.fresh = w.fresh[:0]
		for _, i := range p.freshOperands {
			w.fresh = append(w.fresh, addresses[i])
		}
	}

	for from := 0; from < end; from += p.window {
		to := min(from+p.window, end)
		if streaming && to-from > prefetchBytes {
			p.stream(addresses, w.fresh, from, to)
		} else {
			for i := range p.passes {
				p.passes[i].run(addresses, from, to, nil, 0)
			}
		}
		// Kernels add the column to every address, and scratch must stay where it is.
		for _, i := range p.scratchOperands {
			addresses[i] -= uintptr(p.window)
		}
	}
}

// stream runs the passes on one window, and prefetches the regions that no earlier pass has brought
// into the cache: each pass its own and, near its end, those of the next.
func (p *Program) stream(addresses, fresh []uintptr, from, to int) {
	for i := range p.passes {
		pass, next, nextFrom := &p.passes[i], &p.passes[0], to
		if i+1 < len(p.passes) {
			next, nextFrom = &p.passes[i+1], from
		}
		turn := to - prefetchBytes
		pass.run(addresses, from, turn, fresh[pass.fresh.from:pass.fresh.to], prefetchBytes)
		pass.run(addresses, turn, to, fresh[next.fresh.from:next.fresh.to], nextFrom-turn)
	}
}

func (p *pass) run(addresses []uintptr, from, to int, prefetch []uintptr, ahead int) {
	p.kernel(&addresses[p.first], p.tables, p.groups, p.singles, p.fold, from, to, prefetch, ahead)
}

// runPortable handles every region from start on.
func (w *workspace) runPortable(p *Program, start int) {
	for from := start; from < w.size; from += p.window {
		length := min(p.window, w.size-from)
		for i := range p.passes {
			p.passes[i].runPortable(func(r Region) []byte {
				b := w.buffers[w.first[r.Space]+r.Buffer]
				if r.Space == Scratch {
					return b.bytes[r.Index*b.stride:][:length]
				}
				return b.bytes[r.Index*b.stride+from:][:length]
			})
		}
	}
}
