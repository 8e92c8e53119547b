package mdscode

import (
	"bytes"
	"slices"
	"testing"

	"github.com/ecvolume/ecvolume/pkg/simdgf"
)

// The paper's Example 1 prints the whole parity-check matrix of the (6,3,1) code.
func TestPaperExampleOne(t *testing.T) {
	pattern := []string{
		"1.. 1.. 1.. 1.. 1.. 1..",
		".1. .1. .1. .1. .1. .1.",
		"..1 ..1 ..1 ..1 ..1 ..1",
		"Lp. Lp. L.. L.. L.. L..",
		".L. .L. .Lp .Lp .L. .L.",
		"..L ..L ..L ..L p.L p.L",
		"Q.p Q.p Q.. Q.. Q.. Q..",
		".Q. .Q. pQ. pQ. .Q. .Q.",
		"..Q ..Q ..Q ..Q .pQ .pQ",
	}
	c := mustNew(t, 6, 3, 1)
	rho := c.equations.Blocks[0].Rho
	var want [][]byte
	for _, line := range pattern {
		var row []byte
		for i, b := range c.equations.Blocks {
			values := map[rune]byte{'1': 1, 'L': b.Lambda, 'Q': simdgf.Mul(b.Lambda, b.Lambda), 'p': rho}
			for _, symbol := range line[4*i:][:3] {
				row = append(row, values[symbol])
			}
		}
		want = append(want, row)
	}
	if got := c.ParityCheck(); !slices.EqualFunc(got, want, bytes.Equal) {
		t.Errorf("got\n%x\nwant\n%x", got, want)
	}
}

// The paper's Example 2 spells out the Type II constraints with p = 1 of the (9,6,2) code.
func TestPaperExampleTwo(t *testing.T) {
	const layers = 9
	c := mustNew(t, 9, 6, 2)
	matrix, rho := c.ParityCheck(), c.equations.Blocks[0].Rho
	column := func(x1, x2, u, v int) int { return (3*u+v)*layers + x1%3 + 3*(x2%3) }
	for x := range layers {
		x1, x2 := x%3, x/3
		want := make([]byte, 9*layers)
		for i, b := range c.equations.Blocks {
			want[column(x1, x2, i/3, i%3)] = b.Lambda
		}
		want[column(x1+1, x2, x1, 0)] = rho
		want[column(x1, x2+1, x2, 1)] = rho
		want[column(x1+1, x2, x1, 2)] = rho
		if got := matrix[layers+x]; !bytes.Equal(got, want) {
			t.Errorf("layer (%d,%d): got\n%x\nwant\n%x", x1, x2, got, want)
		}
	}
}
