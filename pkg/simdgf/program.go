package simdgf

import (
	"fmt"
	"slices"
)

// A Program is a compiled list of steps. It is safe for concurrent use.
type Program struct {
	passes          []pass
	operands        int
	vectorized      bool
	scratchOperands []int
	// extents holds, for each space and each of its buffers, how many regions the steps reach into it.
	extents [Scratch + 1][]int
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
			p.add(next)
		}
	}
	return p, nil
}

func (p *Program) add(next pass) {
	p.passes = append(p.passes, next)
	for _, r := range next.operands {
		if r.Space == Scratch {
			p.scratchOperands = append(p.scratchOperands, p.operands)
		}
		p.operands++
		extents := p.extents[r.Space]
		for len(extents) <= r.Buffer {
			extents = append(extents, 0)
		}
		extents[r.Buffer] = max(extents[r.Buffer], r.Index+1)
		p.extents[r.Space] = extents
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
	vectorized := 0
	if p.vectorized {
		vectorized = size - size%vectorBytes
	}
	w.runKernels(p, vectorized)
	w.runPortable(p, vectorized)
	return nil
}

func checkBuffers(buffers [][]byte, extents []int, size int) error {
	if len(buffers) < len(extents) {
		return fmt.Errorf("buffers are too few: got %d, need %d", len(buffers), len(extents))
	}
	for i, regions := range extents {
		if regions > 0 && len(buffers[i])/regions < size {
			return fmt.Errorf("buffer %d has %d bytes, too few for %d regions of %d", i, len(buffers[i]), regions, size)
		}
	}
	return nil
}
