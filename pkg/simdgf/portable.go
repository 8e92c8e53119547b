package simdgf

import "crypto/subtle"

// runPortable is the kernel in plain Go, for any length. operand returns the bytes of a region.
func (p *pass) runPortable(operand func(Region) []byte) {
	outputs := p.operands[len(p.operands)-p.rows:]
	var sum []byte
	if p.sum {
		outputs = p.operands[len(p.operands)-p.rows-1:][:p.rows]
		sum = operand(p.operands[len(p.operands)-1])
		clear(sum)
	}
	var out [passOutputs][]byte
	for i, region := range outputs {
		out[i] = operand(region)
		clear(out[i])
	}

	inputs, factors := p.operands, p.factors
	for term := range p.singles + len(p.groups) {
		members := 1
		if term >= p.singles {
			members = p.groups[term-p.singles]
		}
		for _, region := range inputs[:members] {
			in := operand(region)
			if p.sum && term < p.singles {
				subtle.XORBytes(sum, sum, in)
			}
			for i, factor := range factors[:p.rows] {
				MulAdd(out[i], in, factor)
			}
		}
		inputs, factors = inputs[members:], factors[p.rows:]
	}
	if p.fold {
		for _, row := range out[:p.rows] {
			subtle.XORBytes(sum, sum, row)
		}
	}
}
