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
	buffers   []buffer
	size      int
	streaming bool
	layout    *layout

	scratch          []byte
	addresses, fresh []uintptr // of the layout's operands, and of the program's fresh ones
}

type buffer struct {
	bytes  []byte
	stride int // from one region to the next
}

var workspaces = sync.Pool{New: func() any { return new(workspace) }}

func acquireWorkspace(p *Program, size int, in, out [][]byte) *workspace {
	w, _ := workspaces.Get().(*workspace)
	in, out = in[:len(p.extents[Input])], out[:len(p.extents[Output])]
	w.size, w.streaming, w.layout = size, p.streams(size, out), &p.cached
	if w.streaming {
		w.layout = &p.streamed
	}
	stride := min(size, p.window)&^(vectorBytes-1) + scratchSkew
	w.scratch = slices.Grow(w.scratch[:0], w.layout.scratchRegions*stride+vectorBytes)
	aligned := w.scratch[-address(w.scratch)%vectorBytes : cap(w.scratch)]
	w.buffers = append(w.buffers[:0], buffer{}, buffer{aligned, stride})
	for _, buffers := range [...][][]byte{in, out} {
		for _, bytes := range buffers {
			w.buffers = append(w.buffers, buffer{bytes, size})
		}
	}
	return w
}

// streams reports whether the buffers are too large for any cache, and aligned as stores that bypass it must be.
func (p *Program) streams(size int, out [][]byte) bool {
	if p.fence == nil || size < p.streamFrom || size%vectorBytes != 0 {
		return false
	}
	for i, bytes := range out {
		if p.extents[Output][i] > 0 && address(bytes)%vectorBytes != 0 {
			return false
		}
	}
	return true
}

func (w *workspace) release() {
	clear(w.buffers)
	w.layout = nil
	workspaces.Put(w)
}

func address(bytes []byte) uintptr {
	return uintptr(unsafe.Pointer(unsafe.SliceData(bytes)))
}

func (w *workspace) locate(addresses []uintptr, operands []operand) []uintptr {
	addresses, buffers := slices.Grow(addresses[:0], len(operands))[:len(operands)], w.buffers
	for i, o := range operands {
		b := &buffers[o.buffer]
		addresses[i] = address(b.bytes) + uintptr(o.index)*uintptr(b.stride)
	}
	return addresses
}

// runKernels handles the first end bytes of every region.
func (w *workspace) runKernels(p *Program, end int) {
	w.addresses = w.locate(w.addresses, w.layout.operands)
	if w.streaming {
		w.fresh = w.locate(w.fresh, p.fresh)
		defer p.fence()
	}
	for from := 0; from < end; from += p.window {
		to := min(from+p.window, end)
		if w.streaming {
			w.stream(p, from, to)
		} else {
			for i := range p.passes {
				pass := &p.passes[i]
				pass.kernel(&w.addresses[w.layout.first[i]], pass.tables, pass.groups, pass.singles, pass.fold, from, to, false, nil, 0)
			}
		}
		// Kernels add the column to every address, and scratch must stay where it is.
		for _, i := range w.layout.inScratch {
			w.addresses[i] -= uintptr(p.window)
		}
	}
}

// stream runs the passes on one window, and prefetches the regions that no earlier pass has brought
// into the cache: each pass its own and, near its end, those of the next.
func (w *workspace) stream(p *Program, from, to int) {
	for i := range p.passes {
		pass, next, nextFrom := &p.passes[i], &p.passes[0], to
		if i+1 < len(p.passes) {
			next, nextFrom = &p.passes[i+1], from
		}
		operands, turn := &w.addresses[w.layout.first[i]], max(from, to-prefetchBytes)
		pass.kernel(operands, pass.tables, pass.groups, pass.singles, pass.fold, from, turn, true, w.fresh[pass.fresh.from:pass.fresh.to], prefetchBytes)
		pass.kernel(operands, pass.tables, pass.groups, pass.singles, pass.fold, turn, to, true, w.fresh[next.fresh.from:next.fresh.to], nextFrom-turn)
	}
}

// runPortable handles every region from start on.
func (w *workspace) runPortable(p *Program, start int) {
	for from := start; from < w.size; from += p.window {
		length := min(p.window, w.size-from)
		for i := range p.passes {
			p.passes[i].runPortable(func(r Region) []byte {
				b := w.buffers[p.operand(r).buffer]
				if r.Space == Scratch {
					return b.bytes[r.Index*b.stride:][:length]
				}
				return b.bytes[r.Index*b.stride+from:][:length]
			})
		}
	}
}
