package shardset

import (
	"slices"

	"github.com/ecvolume/ecvolume/pkg/simdgf"
)

// solve finds every unknown symbol that the known ones determine, which may be some even if fewer than k blocks are
// whole. checks is the code's parity-check matrix. It fills in the symbols that it finds, and returns which are known
// then. Symbols of no length only ask what could be found.
func solve(checks, symbols [][]byte, known []bool) []bool {
	var unknown []int
	for s := range known {
		if !known[s] {
			unknown = append(unknown, s)
		}
	}
	// A row is the factors of the unknown symbols, and then the sum of the known terms, which they must cancel.
	count, rows := len(unknown), make([][]byte, len(checks))
	for r, check := range checks {
		rows[r] = make([]byte, count+len(symbols[0]))
		for u, s := range unknown {
			rows[r][u] = check[s]
		}
		for s, factor := range check {
			if known[s] {
				simdgf.MulAdd(rows[r][count:], symbols[s], factor)
			}
		}
	}

	// Gauss-Jordan elimination. Row r ends up leading with the unknown pivots[r].
	var pivots []int
	for u := range unknown {
		next := len(pivots)
		found := slices.IndexFunc(rows[next:], func(row []byte) bool { return row[u] != 0 })
		if found < 0 {
			continue
		}
		pivot := make([]byte, len(rows[next]))
		simdgf.MulAdd(pivot, rows[next+found], simdgf.Inverse(rows[next+found][u]))
		rows[next+found] = rows[next]
		rows[next], pivots = pivot, append(pivots, u)
		for r, row := range rows {
			if r != next {
				simdgf.MulAdd(row[u:], pivot[u:], row[u])
			}
		}
	}

	// A symbol is determined exactly if its row has no other unknown left.
	solved := slices.Clone(known)
	for r, u := range pivots {
		if !slices.ContainsFunc(rows[r][u+1:count], func(factor byte) bool { return factor != 0 }) {
			solved[unknown[u]] = true
			copy(symbols[unknown[u]], rows[r][count:])
		}
	}
	return solved
}
