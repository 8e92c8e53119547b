package mdscode_test

import (
	"fmt"
	"log"
	"slices"

	"github.com/ecvolume/ecvolume/pkg/mdscode"
)

// stripe returns a (6,4,2) code, and six blocks of eight bytes of which the first four are data.
func stripe() (*mdscode.Code, [][]byte) {
	code, err := mdscode.New(6, 4, 2)
	if err != nil {
		log.Fatal(err)
	}
	blocks := [][]byte{[]byte("Any four"), []byte(" of six "), []byte("give the"), []byte(" others."), make([]byte, 8), make([]byte, 8)}
	if err := code.Encode(blocks); err != nil {
		log.Fatal(err)
	}
	return code, blocks
}

func Example() {
	code, blocks := stripe()
	blocks[0], blocks[2] = nil, nil
	if err := code.Reconstruct(blocks); err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%s\n", slices.Concat(blocks[:4]...))
	// Output: Any four of six give the others.
}

// A repair reads only some sub-symbols of each helper. Reed-Solomon would read four whole blocks, or 32 bytes.
func ExampleCode_PlanRepair() {
	code, blocks := stripe()
	plan, err := code.PlanRepair(1)
	if err != nil {
		log.Fatal(err)
	}
	size := len(blocks[0]) / code.SubPacketization()
	sent := make([][]byte, len(blocks))
	for helper, block := range blocks {
		for _, x := range plan.Reads(helper) {
			sent[helper] = append(sent[helper], block[x*size:][:size]...)
		}
	}
	rebuilt := make([]byte, len(blocks[0]))
	if err := plan.Repair(sent, [][]byte{rebuilt}); err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%q from %d bytes\n", rebuilt, len(slices.Concat(sent...)))
	// Output: " of six " from 20 bytes
}
