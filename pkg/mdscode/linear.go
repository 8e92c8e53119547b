package mdscode

import (
	"errors"
	"slices"

	"github.com/ecvolume/ecvolume/pkg/simdgf"
)

// errSingular cannot happen with coefficients that have the MDS property.
var errSingular = errors.New("bug: the code's equations do not determine the lost blocks")

// A basis is a set of independent rows in echelon form.
type basis struct {
	// tails holds, by column, the row that starts there, without its leading and trailing zeros.
	tails [][]byte
}

// add reports whether the row, which it destroys, is independent of those added before.
func (b *basis) add(row []byte) bool {
	if b.tails == nil {
		b.tails = make([][]byte, len(row))
	}
	for column, tail := range b.tails {
		if row[column] == 0 {
			continue
		}
		if tail == nil {
			for row[len(row)-1] == 0 {
				row = row[:len(row)-1]
			}
			b.tails[column] = row[column:]
			return true
		}
		simdgf.MulAdd(row[column:], tail, simdgf.Mul(row[column], simdgf.Inverse(tail[0])))
	}
	return false
}

// reduce brings the rows to reduced echelon form and returns each one's pivot, the leftmost that the
// first columns offer.
func reduce(rows [][]byte, columns int) ([]int, error) {
	var pivots []int
	for column := 0; column < columns && len(pivots) < len(rows); column++ {
		i := len(pivots)
		below := slices.IndexFunc(rows[i:], func(row []byte) bool { return row[column] != 0 })
		if below < 0 {
			continue
		}
		rows[i], rows[i+below] = rows[i+below], rows[i]
		inverse := simdgf.Inverse(rows[i][column])
		for j, b := range rows[i] {
			rows[i][j] = simdgf.Mul(b, inverse)
		}
		for j, row := range rows {
			if j != i {
				simdgf.MulAdd(row[column:], rows[i][column:], row[column])
			}
		}
		pivots = append(pivots, column)
	}
	if len(pivots) < len(rows) {
		return nil, errSingular
	}
	return pivots, nil
}
