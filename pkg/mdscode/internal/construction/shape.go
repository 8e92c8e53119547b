package construction

import (
	"iter"

	"github.com/ecvolume/ecvolume/internal/base/codelimit"
)

// The limits within which GF(2^8) has coefficients that a short search finds.
const (
	MaxBlocks = codelimit.Blocks
	MaxParity = 6
	MaxLayers = codelimit.SubSymbols
)

// A Shape is the parameters of a code.
type Shape struct{ N, K, T int }

// MaxN is the most blocks that a code with r parity blocks may have, for r from 1 to MaxParity.
func MaxN(r int) int {
	return [...]int{MaxBlocks, MaxBlocks, MaxBlocks, 20, 15, 12}[r-1]
}

// MaxT is the largest t for n blocks of which r are parity.
func MaxT(n, r int) int {
	t := 1
	for layers := r * r; t*r < n && layers <= MaxLayers; layers *= r {
		t++
	}
	return t
}

// Shapes yields every supported shape, by rising r, n and t.
func Shapes() iter.Seq[Shape] {
	return func(yield func(Shape) bool) {
		for r := 1; r <= MaxParity; r++ {
			for n := r + 1; n <= MaxN(r); n++ {
				for t := 1; t <= MaxT(n, r); t++ {
					if !yield(Shape{n, n - r, t}) {
						return
					}
				}
			}
		}
	}
}
