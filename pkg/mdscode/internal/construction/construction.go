// Package construction defines the code's parity-check equations and tests them for the MDS property.
package construction

import "github.com/ecvolume/ecvolume/pkg/simdgf"

// A Block is one block's place in the construction, and its coefficients.
type Block struct {
	Group, Coordinate int
	Lambda, Rho       byte
}

// A Code is the equations of one code. Sub-symbol x of every block makes up layer x.
type Code struct {
	R, Layers int
	Blocks    []Block
	weights   []int // of each digit of a layer's number
}

// New lays out the (n,k,t) code, leaving the coefficients zero.
//
// Groups are runs of consecutive blocks. The larger groups come last, so that the parity blocks, the
// last r, span as few groups as they can: within one group, encoding couples no layers.
func New(n, k, t int) *Code {
	c := &Code{R: n - k, Layers: 1}
	for range t {
		c.weights = append(c.weights, c.Layers)
		c.Layers *= c.R
	}
	for group := range c.R {
		for place := range (n + group) / c.R {
			c.Blocks = append(c.Blocks, Block{Group: group, Coordinate: place % t})
		}
	}
	return c
}

// A Symbol names one sub-symbol of a stripe.
type Symbol struct{ Block, Layer int }

// A Term is a sub-symbol with its factor.
type Term struct {
	Symbol
	Factor byte
}

// Repairs reports whether the layer is one of those from which the block is repaired.
func (c *Code) Repairs(layer, block int) bool {
	b := c.Blocks[block]
	return layer/c.weights[b.Coordinate]%c.R == b.Group
}

// Equation returns the terms that sum to zero in a layer's equation number power, from 0 to r-1.
// Equation 0 is the paper's Type I constraint, and the others are its Type II.
func (c *Code) Equation(layer, power int) []Term {
	terms := make([]Term, 0, 2*len(c.Blocks))
	for block := range c.Blocks {
		terms = c.appendTerms(terms, layer, power, block)
	}
	return terms
}

func (c *Code) appendTerms(terms []Term, layer, power, block int) []Term {
	b := c.Blocks[block]
	factor := byte(1)
	for range power {
		factor = simdgf.Mul(factor, b.Lambda)
	}
	terms = append(terms, Term{Symbol{block, layer}, factor})
	if power > 0 && c.Repairs(layer, block) {
		shifted := layer + ((b.Group+power)%c.R-b.Group)*c.weights[b.Coordinate]
		terms = append(terms, Term{Symbol{block, shifted}, b.Rho})
	}
	return terms
}

// Marshal returns n, k and t, then each block's group, coordinate, λ and ρ, one byte each.
func (c *Code) Marshal() []byte {
	n := len(c.Blocks)
	out := []byte{byte(n), byte(n - c.R), byte(len(c.weights))}
	for _, b := range c.Blocks {
		out = append(out, byte(b.Group), byte(b.Coordinate), b.Lambda, b.Rho)
	}
	return out
}
