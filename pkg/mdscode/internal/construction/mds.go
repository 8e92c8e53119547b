package construction

import (
	"iter"
	"math/bits"
	"slices"

	"github.com/ecvolume/ecvolume/pkg/simdgf"
)

// A Checker decides whether sets of r lost blocks can be decoded. It reuses its memory between calls.
//
// A lost block ties a layer that repairs it to the layers that differ in the block's coordinate. Ties
// run both ways only between digits that are groups of lost blocks, so the lost blocks' columns form a
// block triangular matrix, and it is enough to test the diagonal blocks. There is one kind of these
// for each choice of coordinates on which two or more groups lost a block.
type Checker struct {
	Code *Code

	groups []uint // by coordinate, the set of groups that lost a block
	layers []int
	terms  []Term
	matrix []byte
}

// Decodable reports whether the r lost blocks follow from the others.
func (c *Checker) Decodable(lost []int) bool {
	c.groups = append(c.groups[:0], make([]uint, len(c.Code.weights))...)
	var tied uint
	for i, block := range lost {
		b := c.Code.Blocks[block]
		// Layers without ties have a Vandermonde matrix, which needs only distinct λ.
		for _, other := range lost[:i] {
			if c.Code.Blocks[other].Lambda == b.Lambda {
				return false
			}
		}
		c.groups[b.Coordinate] |= 1 << b.Group
		if bits.OnesCount(c.groups[b.Coordinate]) > 1 {
			tied |= 1 << b.Coordinate
		}
	}
	for coordinates := tied; coordinates != 0; coordinates = (coordinates - 1) & tied {
		c.tieLayers(coordinates)
		if !c.diagonalBlockInvertible(lost) {
			return false
		}
	}
	return true
}

// tieLayers lists the layers whose digits run over the lost groups on the given coordinates. Their
// other digits are fixed, so ties along those lead out of the list, whatever their value.
func (c *Checker) tieLayers(coordinates uint) {
	c.layers = append(c.layers[:0], 0)
	for coordinate, weight := range c.Code.weights {
		if coordinates>>coordinate&1 == 0 {
			continue
		}
		before := len(c.layers)
		for groups := c.groups[coordinate]; groups != 0; groups &= groups - 1 {
			for _, layer := range c.layers[:before] {
				c.layers = append(c.layers, layer+bits.TrailingZeros(groups)*weight)
			}
		}
		c.layers = slices.Delete(c.layers, 0, before)
	}
}

func (c *Checker) diagonalBlockInvertible(lost []int) bool {
	r := c.Code.R
	size := r * len(c.layers)
	c.matrix = slices.Grow(c.matrix[:0], size*size)[:size*size]
	clear(c.matrix)
	for row := range size {
		for i, block := range lost {
			c.terms = c.Code.appendTerms(c.terms[:0], c.layers[row/r], row%r, block)
			for _, term := range c.terms {
				if at := slices.Index(c.layers, term.Layer); at >= 0 {
					c.matrix[row*size+at*r+i] = term.Factor
				}
			}
		}
	}
	return invertible(c.matrix, size)
}

// invertible destroys the square matrix that it tests.
func invertible(matrix []byte, size int) bool {
	for row := range size {
		pivotRow := matrix[row*size:][:size]
		pivot := slices.IndexFunc(pivotRow, func(b byte) bool { return b != 0 })
		if pivot < 0 {
			return false
		}
		inverse := simdgf.Inverse(pivotRow[pivot])
		for below := (row+1)*size + pivot; below < len(matrix); below += size {
			if factor := matrix[below]; factor != 0 {
				simdgf.MulAdd(matrix[below:], pivotRow[pivot:], simdgf.Mul(factor, inverse))
			}
		}
	}
	return true
}

// Subsets yields every ascending choice of size numbers below n, in a slice that it reuses.
func Subsets(n, size int) iter.Seq[[]int] {
	return func(yield func([]int) bool) {
		set := make([]int, size)
		var fill func(at, least int) bool
		fill = func(at, least int) bool {
			if at == size {
				return yield(set)
			}
			for next := least; next < n; next++ {
				set[at] = next
				if !fill(at+1, next+1) {
					return false
				}
			}
			return true
		}
		fill(0, 0)
	}
}
