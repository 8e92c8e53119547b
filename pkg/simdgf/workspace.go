package simdgf

import (
	"slices"
	"sync"
	"unsafe"
)

const (
	// window is how many bytes of each region all the passes handle before any moves on, so that what
	// one pass touched is still cached for the next.
	window = 4096
	// lonePassWindow only keeps a kernel call, which Go cannot preempt, short.
	lonePassWindow = 256 << 10
	// scratchSkew is the gap between scratch regions, which spreads them over the cache's sets.
	scratchSkew = 5 * vectorBytes
	// cachedBytes is about what a last-level cache holds for one core.
	cachedBytes = 16 << 20
)

// A workspace is the memory of one Run.
type workspace struct {
	// buffers holds the caller's buffers and the scratch, numbered as operands number them. Being
	// referred to from here puts them on the heap, where they neither move nor die while addresses
	// points into them.
	buffers []buffer
	first   [Scratch + 1]int // each space's first buffer
	size    int

	scratch   []byte
	addresses []uintptr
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
		stride := min(size, window)&^(vectorBytes-1) + scratchSkew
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
	return uintptr(unsafe.Pointer(unsafe.SliceData(bytes))) //nolint:gosec // see workspace.buffers
}

// runKernels handles the first end bytes of every region.
func (w *workspace) runKernels(p *Program, end int) {
	// The second half of addresses is only ever prefetched from.
	w.addresses = slices.Grow(w.addresses[:0], 2*len(p.operands))
	addresses, buffers := w.addresses[:len(p.operands)], w.buffers
	for i, o := range p.operands {
		b := &buffers[o.buffer]
		addresses[i] = address(b.bytes) + uintptr(o.index)*uintptr(b.stride)
	}
	streaming := end >= p.streamFrom
	if streaming {
		// After the last pass comes the first again, a window further on.
		next := w.addresses[len(addresses) : 2*len(addresses)]
		for i, a := range addresses {
			next[i] = a + uintptr(p.window)
		}
	}

	for from := 0; from < end; from += p.window {
		to, rest := min(from+p.window, end), addresses
		for i := range p.passes {
			pass := &p.passes[i]
			pass.kernel(rest[:len(pass.operands)], pass.tables, pass.groups, pass.singles, from, to, pass.fold, streaming)
			rest = rest[len(pass.operands):]
		}
		// Kernels add the column to every address, and scratch must stay where it is.
		for _, i := range p.scratchOperands {
			addresses[i] -= window
		}
	}
}

// runPortable handles every region from start on.
func (w *workspace) runPortable(p *Program, start int) {
	for from := start; from < w.size; from += window {
		length := min(window, w.size-from)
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
