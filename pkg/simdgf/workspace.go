package simdgf

import (
	"slices"
	"sync"
	"unsafe"
)

// window is how many bytes of each region all the passes handle before any moves on, so that what
// one pass touched is still cached for the next. It is also the size of a scratch region.
const window = 4096

// A workspace is the memory of one Run.
type workspace struct {
	size int
	// buffers holds the caller's buffers by space. Being referred to from here puts them on the heap,
	// where they neither move nor die while addresses points into them.
	buffers   [Scratch][][]byte
	scratch   []byte
	addresses []uintptr // of every operand of every pass
}

var workspaces = sync.Pool{New: func() any { return new(workspace) }}

func acquireWorkspace(p *Program, size int, in, out [][]byte) *workspace {
	w, _ := workspaces.Get().(*workspace)
	w.size = size
	w.buffers[Input] = append(w.buffers[Input][:0], in...)
	w.buffers[Output] = append(w.buffers[Output][:0], out...)
	for _, regions := range p.extents[Scratch] {
		w.scratch = slices.Grow(w.scratch[:0], regions*window)[:regions*window]
	}
	w.addresses = slices.Grow(w.addresses[:0], p.operands)[:p.operands]
	return w
}

func (w *workspace) release() {
	clear(w.buffers[Input])
	clear(w.buffers[Output])
	workspaces.Put(w)
}

// bytes returns bytes from..to of a region, at most a window of them.
func (w *workspace) bytes(r Region, from, to int) []byte {
	if r.Space == Scratch {
		return w.scratch[r.Index*window:][:to-from]
	}
	return w.buffers[r.Space][r.Buffer][r.Index*w.size:][from:to]
}

// runKernels handles the first end bytes of every region.
func (w *workspace) runKernels(p *Program, end int) {
	if end == 0 {
		return
	}
	w.resolve(p)
	for from := 0; from < end; from += window {
		to := min(from+window, end)
		addresses := w.addresses
		for i := range p.passes {
			pass := &p.passes[i]
			pass.kernel(&addresses[0], pass.tables, pass.groups, pass.singles, pass.fold, from, to)
			addresses = addresses[len(pass.operands):]
		}
		// Kernels add the column to every address, and scratch must stay where it is.
		for _, at := range p.scratchOperands {
			w.addresses[at] -= uintptr(window)
		}
	}
}

func (w *workspace) resolve(p *Program) {
	addresses := w.addresses
	for i := range p.passes {
		for j, r := range p.passes[i].operands {
			addresses[j] = uintptr(unsafe.Pointer(&w.bytes(r, 0, 1)[0]))
		}
		addresses = addresses[len(p.passes[i].operands):]
	}
}

// runPortable handles every region from start on.
func (w *workspace) runPortable(p *Program, start int) {
	for from := start; from < w.size; from += window {
		to := min(from+window, w.size)
		for i := range p.passes {
			p.passes[i].runPortable(func(r Region) []byte { return w.bytes(r, from, to) })
		}
	}
}
