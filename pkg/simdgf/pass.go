package simdgf

import (
	"math/rand/v2"
	"slices"
)

// passOutputs is how many outputs one kernel call keeps in registers.
const passOutputs = 4

// A pass is one kernel call: up to passOutputs rows of a step.
//
// Its operands are, in order: the singles, the members of each group, the multiplied outputs and,
// if it has one, the sum output. A term is a single, or the XOR of a group. Each multiplied output
// is a weighted sum of the terms. The sum output is the XOR of the singles and, with fold, of the
// multiplied outputs too.
type pass struct {
	singles int
	groups  []int  // how many members each has
	tables  []byte // factors, in the form that the kernel wants
	fold    bool

	sum      bool
	rows     int    // multiplied outputs
	factors  []byte // rows for each term
	operands []Region
	kernel   kernel
	// fresh is the range of the program's fresh operands that are this pass's.
	fresh struct{ from, to int }
}

// column is one input's factors in a pass.
type column [passOutputs]byte

func newPass(in, out []Region, matrix [][]byte) pass {
	p := pass{factors: make([]byte, 0, len(in)*len(out)), operands: make([]Region, 0, len(in)+len(out))}
	summed := make([]byte, len(in))
	if row := slices.IndexFunc(matrix, isBinary); row >= 0 {
		p.sum, summed = true, matrix[row]
		matrix = slices.Delete(slices.Clone(matrix), row, row+1)
		out = slices.Concat(out[:row], out[row+1:], out[row:row+1])
	} else if total := sumOfRows(matrix); isBinary(total) {
		p.sum, p.fold, summed = true, true, total
		matrix = matrix[:len(matrix)-1]
	}
	p.rows = len(matrix)

	var distinct []column
	members := make(map[column][]Region, len(in))
	for _, j := range irregularOrder(len(in)) {
		region := in[j]
		var c column
		for i, row := range matrix {
			c[i] = row[j]
		}
		switch {
		case summed[j] == 1:
			p.singles++
			p.addTerm(c, region)
		case c != column{}:
			if members[c] == nil {
				distinct = append(distinct, c)
			}
			members[c] = append(members[c], region)
		}
	}
	var grouped []column
	for _, c := range distinct {
		if p.sum || len(members[c]) > 1 {
			grouped = append(grouped, c)
			continue
		}
		p.singles++
		p.addTerm(c, members[c]...)
	}
	for _, c := range grouped {
		p.groups = append(p.groups, len(members[c]))
		p.addTerm(c, members[c]...)
	}
	p.operands = append(p.operands, out...)
	return p
}

func (p *pass) inputs() []Region {
	outputs := p.rows
	if p.sum {
		outputs++
	}
	return p.operands[:len(p.operands)-outputs]
}

func (p *pass) addTerm(c column, regions ...Region) {
	p.factors = append(p.factors, c[:p.rows]...)
	p.operands = append(p.operands, regions...)
}

// irregularOrder shuffles the numbers below n. One load instruction visits a pass's operands in turn.
// If they were evenly spaced, as blocks cut from one buffer are, the processor would take that for a
// stride and prefetch useless lines over the useful ones.
func irregularOrder(n int) []int {
	return rand.New(rand.NewPCG(1, 0)).Perm(n)
}

func isBinary(row []byte) bool {
	return !slices.ContainsFunc(row, func(b byte) bool { return b > 1 })
}

func sumOfRows(matrix [][]byte) []byte {
	total := make([]byte, len(matrix[0]))
	for _, row := range matrix {
		MulAdd(total, row, 1)
	}
	return total
}
