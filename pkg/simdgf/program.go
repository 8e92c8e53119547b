package simdgf

import (
	"fmt"
	"math/bits"
	"slices"
)

const (
	// About what a core can keep in its own cache, and in the one that it shares.
	ownCacheBytes    = 512 << 10
	sharedCacheBytes = 16 << 20

	// A window of less than a page is too short a run for the processor's prefetchers.
	minWindow, maxWindow = 4 << 10, 32 << 10
	// lonePassWindow only keeps a kernel call, which Go cannot preempt, short.
	lonePassWindow = 256 << 10
)

// A Program is a compiled list of steps. It is safe for concurrent use.
type Program struct {
	passes     []pass
	vectorized bool
	// extents holds, for each space and each of its buffers, how many regions the steps reach into it.
	extents [Scratch + 1][]int
	// window is how many bytes of each region all the passes handle before any moves on, so that what
	// one pass touched is still cached for the next.
	window int
	// streamFrom is the region size from which the buffers are too large to be in a cache.
	streamFrom int
	// fence is nil if the tier cannot stream.
	fence            func()
	cached, streamed layout
	fresh            []operand
}

// Compile prepares steps to run, in order, on the fastest tier. It keeps no reference to them.
func Compile(steps []Step) (*Program, error) { return Tiers()[0].Compile(steps) }

// Compile prepares steps to run on this tier, which must be one of [Tiers].
func (t Tier) Compile(steps []Step) (*Program, error) {
	set := slices.IndexFunc(kernelSets, func(s kernelSet) bool { return s.tier == t })
	if set < 0 && t != Portable {
		return nil, fmt.Errorf("this processor has no %q tier, only %v", t, Tiers())
	}
	p := &Program{vectorized: set >= 0}
	written := map[Region]bool{}
	for i, step := range steps {
		if err := step.check(written); err != nil {
			return nil, fmt.Errorf("step %d: %w", i, err)
		}
		for first := 0; first < len(step.Out); first += passOutputs {
			last := min(first+passOutputs, len(step.Out))
			next := newPass(step.In, step.Out[first:last], step.Matrix[first:last])
			if p.vectorized {
				kernelSets[set].bind(&next)
			}
			p.passes = append(p.passes, next)
		}
	}
	p.measureExtents()
	p.cached = p.layOutCached()
	p.findFresh()
	if p.vectorized && kernelSets[set].fence != nil {
		p.fence, p.streamed = kernelSets[set].fence, p.layOutStreamed()
	}
	p.fitToCaches()
	return p, nil
}

func (p *Program) measureExtents() {
	for _, pass := range p.passes {
		for _, r := range pass.operands {
			extents := p.extents[r.Space]
			for len(extents) <= r.Buffer {
				extents = append(extents, 0)
			}
			extents[r.Buffer] = max(extents[r.Buffer], r.Index+1)
			p.extents[r.Space] = extents
		}
	}
}

// fitToCaches chooses the window, and from what size to stream.
func (p *Program) fitToCaches() {
	regions := len(p.fresh)
	for _, extent := range p.extents[Output] {
		regions += extent
	}
	regions = max(1, regions)
	p.streamFrom = sharedCacheBytes / regions
	p.window = min(max(ownCacheBytes/regions/minWindow, 1)*minWindow, maxWindow)
	if len(p.passes) == 1 && p.extents[Scratch] == nil {
		p.window = lonePassWindow
	}
}

// Run carries out the steps on regions of size bytes. The buffers may have any alignment, and those
// that no step uses may be nil. A region that is written must overlap no other region in use.
// If a buffer is too short, Run returns an error and writes nothing.
func (p *Program) Run(size int, in, out [][]byte) error {
	if size < 0 {
		return fmt.Errorf("the region size %d is negative", size)
	}
	if err := checkBuffers(in, p.extents[Input], size); err != nil {
		return fmt.Errorf("input %w", err)
	}
	if err := checkBuffers(out, p.extents[Output], size); err != nil {
		return fmt.Errorf("output %w", err)
	}
	w := acquireWorkspace(p, size, in, out)
	defer w.release()
	done := 0
	if p.vectorized && size >= vectorBytes {
		done = size - size%vectorBytes
		w.runKernels(p, done)
	}
	w.runPortable(p, done)
	return nil
}

func checkBuffers(buffers [][]byte, extents []int, size int) error {
	if len(buffers) < len(extents) {
		return fmt.Errorf("buffers are too few: got %d, need %d", len(buffers), len(extents))
	}
	for i, regions := range extents {
		if high, need := bits.Mul(uint(regions), uint(size)); high != 0 || uint(len(buffers[i])) < need {
			return fmt.Errorf("buffer %d has %d bytes, too few for %d regions of %d", i, len(buffers[i]), regions, size)
		}
	}
	return nil
}
