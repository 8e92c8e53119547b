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

// solve turns the rows of [A | B], where A is square, into those of A⁻¹B. It destroys its argument.
func solve(rows [][]byte) ([][]byte, error) {
	for i := range rows {
		pivot := slices.IndexFunc(rows[i:], func(row []byte) bool { return row[i] != 0 })
		if pivot < 0 {
			return nil, errSingular
		}
		rows[i], rows[i+pivot] = rows[i+pivot], rows[i]
		inverse := simdgf.Inverse(rows[i][i])
		for j, b := range rows[i] {
			rows[i][j] = simdgf.Mul(b, inverse)
		}
		for j, row := range rows {
			if j != i {
				simdgf.MulAdd(row[i:], rows[i][i:], row[i])
			}
		}
	}
	for i, row := range rows {
		rows[i] = row[len(rows):]
	}
	return rows, nil
}
