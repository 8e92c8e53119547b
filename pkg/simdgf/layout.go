package simdgf

// A layout lists the operands of all a program's passes, as its kernels walk them.
type layout struct {
	operands []operand
	first    []int // each pass's first operand
	// inScratch indexes the operands that lie in the scratch buffer, which has scratchRegions.
	inScratch      []int
	scratchRegions int
}

// An operand is a Region packed for quick address arithmetic. It numbers the buffers of all spaces
// together: nowhere, scratch, inputs, then outputs.
type operand struct{ buffer, index uint32 }

const (
	// nowhere has the address 0, to which a streaming kernel stores nothing.
	nowhere = iota
	scratchBuffer
	firstInput
)

func (p *Program) operand(r Region) operand {
	first := [...]int{Scratch: scratchBuffer, Input: firstInput, Output: firstInput + len(p.extents[Input])}
	return operand{uint32(first[r.Space] + r.Buffer), uint32(r.Index)}
}

func (l *layout) add(o operand) {
	if o.buffer == scratchBuffer {
		l.inScratch, l.scratchRegions = append(l.inScratch, len(l.operands)), max(l.scratchRegions, int(o.index)+1)
	}
	l.operands = append(l.operands, o)
}

// layOutCached takes each region where the steps say it is.
func (p *Program) layOutCached() (l layout) {
	for _, pass := range p.passes {
		l.first = append(l.first, len(l.operands))
		for _, r := range pass.operands {
			l.add(p.operand(r))
		}
	}
	return l
}

// layOutStreamed gives each output two operands: one to keep in the cache, and one to write past it.
// An output that a later pass reads has a copy in scratch, so that nothing is fetched back from memory.
func (p *Program) layOutStreamed() (l layout) {
	kept := map[Region]operand{}
	for _, pass := range p.passes {
		for _, r := range pass.inputs() {
			if _, ok := kept[r]; !ok && r.Space == Output {
				kept[r] = operand{scratchBuffer, uint32(p.cached.scratchRegions + len(kept))}
			}
		}
	}
	for _, pass := range p.passes {
		l.first = append(l.first, len(l.operands))
		for i, r := range pass.operands {
			switch written := i >= len(pass.inputs()); {
			case written && r.Space == Output:
				l.add(kept[r])
				l.add(p.operand(r))
			case written:
				l.add(p.operand(r))
				l.add(operand{buffer: nowhere})
			case r.Space == Output:
				l.add(kept[r])
			default:
				l.add(p.operand(r))
			}
		}
	}
	return l
}

// findFresh notes the first use of each input region, which is when it has to come from memory.
func (p *Program) findFresh() {
	seen := map[Region]bool{}
	for i := range p.passes {
		pass := &p.passes[i]
		pass.fresh.from = len(p.fresh)
		for _, r := range pass.inputs() {
			if r.Space == Input && !seen[r] {
				seen[r], p.fresh = true, append(p.fresh, p.operand(r))
			}
		}
		pass.fresh.to = len(p.fresh)
	}
}
