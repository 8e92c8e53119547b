package shardset

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/ecvolume/ecvolume/pkg/mdscode"
)

// Past k whole blocks, a symbol is undetermined exactly if two stripes that agree on all that is known differ in it.
// With k-1 whole blocks and part of another, such stripes differ in the rest of that block, and decoding shows where else.
func TestSolvingFindsAllThatIsDetermined(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for _, shape := range [][3]int{{6, 4, 2}, {3, 2, 1}, {4, 2, 2}, {9, 6, 2}, {14, 10, 2}} {
		n, k := shape[0], shape[1]
		code, err := mdscode.New(n, k, shape[2])
		if err != nil {
			t.Fatal(err)
		}
		const width = 64
		l := code.SubPacketization()
		symbolsOf := func(blocks [][]byte) [][]byte { return slices.Collect(slices.Chunk(slices.Concat(blocks...), width)) }
		for range 20 {
			blocks := slices.Collect(slices.Chunk(make([]byte, n*l*width), l*width))
			difference := slices.Collect(slices.Chunk(make([]byte, n*l*width), l*width))
			for _, block := range blocks {
				_, _ = rand.NewChaCha8([32]byte{byte(random.Uint32()), byte(random.Uint32())}).Read(block)
			}
			order, known := random.Perm(n), slices.Repeat([]bool{true}, n*l)
			for _, i := range order[k:] {
				difference[i] = nil
				clear(known[i*l:][:l])
			}
			for _, x := range random.Perm(l)[:1+random.IntN(l)] {
				known[order[0]*l+x] = false
				copy(difference[order[0]][x*width:][:width], blocks[order[0]][x*width:])
			}
			if code.Encode(blocks) != nil || code.Reconstruct(difference) != nil {
				t.Fatal("the code failed")
			}

			want, differs, got := symbolsOf(blocks), symbolsOf(difference), symbolsOf(blocks)
			for s := range got {
				if !known[s] {
					clear(got[s])
				}
			}
			for s, solved := range solve(code.ParityCheck(), got, known) {
				if determined := slices.Max(differs[s]) == 0; solved != determined || solved && !bytes.Equal(got[s], want[s]) {
					t.Fatalf("%v with %v known: symbol %d is solved %v and determined %v", shape, known, s, solved, determined)
				}
			}
		}
	}
}
