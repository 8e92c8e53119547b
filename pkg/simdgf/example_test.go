package simdgf_test

import (
	"fmt"
	"log"

	"github.com/ecvolume/ecvolume/pkg/simdgf"
)

// This makes RAID 6's two parities of two buffers: P = a + b and Q = a + 2b.
func Example() {
	program, err := simdgf.Compile([]simdgf.Step{{
		In:     []simdgf.Region{{Space: simdgf.Input, Buffer: 0}, {Space: simdgf.Input, Buffer: 1}},
		Out:    []simdgf.Region{{Space: simdgf.Output, Buffer: 0}, {Space: simdgf.Output, Buffer: 1}},
		Matrix: [][]byte{{1, 1}, {1, 2}},
	}})
	if err != nil {
		log.Fatal(err)
	}
	a, b := []byte{0x01, 0x02, 0x03}, []byte{0x10, 0x20, 0x80}
	p, q := make([]byte, len(a)), make([]byte, len(a))
	if err := program.Run(len(a), [][]byte{a, b}, [][]byte{p, q}); err != nil {
		log.Fatal(err)
	}
	fmt.Printf("P = % x\nQ = % x\n", p, q)
	// Output:
	// P = 11 22 83
	// Q = 21 42 1e
}
