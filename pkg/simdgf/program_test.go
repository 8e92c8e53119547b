package simdgf

import (
	"bytes"
	"math"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func TestCompileRefusesBadSteps(t *testing.T) {
	in, out, one := regions(Input, 0, 1), regions(Output, 0, 1), [][]byte{{1}}
	for _, c := range []struct {
		want  string
		steps []Step
	}{
		{"0 rows for 1 outputs", []Step{{In: in, Out: out}}},
		{"2 coefficients for 1 inputs", []Step{{in, out, [][]byte{{1, 2}}}}},
		{"input region is written", []Step{{in, regions(Input, 1, 1), one}}},
		{"read before it is written", []Step{{regions(Scratch, 0, 1), out, one}}},
		{"also used elsewhere", []Step{{in, out, one}, {out, out, one}}},
		{"also used elsewhere", []Step{{in, []Region{out[0], out[0]}, [][]byte{{1}, {2}}}}},
		{"out of range", []Step{{regions(Input, -1, 1), out, one}}},
		{"out of range", []Step{{in, regions(Output, maxIndex+1, 1), one}}},
		{"out of range", []Step{{in, []Region{{Space: Scratch, Buffer: 1}}, one}}},
		{"out of range", []Step{{in, regions(Scratch+1, 0, 1), one}}},
	} {
		if _, err := Compile(c.steps); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("Compile(%v) = %v, want an error with %q", c.steps, err, c.want)
		}
	}
	if _, err := Tier("mmx").Compile(nil); err == nil {
		t.Error("an unknown tier compiled")
	}
}

func TestRunRefusesShortBuffers(t *testing.T) {
	steps, inputs, outputs := chain()
	p := mustCompile(t, Tiers()[0], steps...)
	in, out := randomBytes(0, inputs*64), make([]byte, outputs*64)
	for name, err := range map[string]error{
		"no input":         p.Run(64, nil, [][]byte{out}),
		"short input":      p.Run(64, [][]byte{in[:len(in)-1]}, [][]byte{out}),
		"short output":     p.Run(64, [][]byte{in}, [][]byte{out[:len(out)-1]}),
		"negative size":    p.Run(-64, [][]byte{in}, [][]byte{out}),
		"overflowing size": p.Run(math.MaxInt/2+1, [][]byte{in}, [][]byte{out}),
	} {
		if err == nil {
			t.Errorf("%s: no error", name)
		}
	}
	if !bytes.Equal(out, make([]byte, len(out))) {
		t.Error("a refused run wrote to the output")
	}
}

func TestKernelsReadNothingPastTheirInput(t *testing.T) {
	page := os.Getpagesize()
	memory, err := unix.Mmap(-1, 0, 2*page, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = unix.Munmap(memory) }()
	copy(memory, randomBytes(0, page))
	if err := unix.Mprotect(memory[page:], unix.PROT_NONE); err != nil {
		t.Fatal(err)
	}
	const inputs, outputs = 3, 2
	step := testStep(inputs, outputs, structures["dense"])
	forEachTier(t, func(t *testing.T, tier Tier) {
		p := mustCompile(t, tier, step)
		for size := range 2*256 + 1 {
			in, out := memory[page-inputs*size:page], make([]byte, outputs*size)
			if err := p.Run(size, [][]byte{in}, [][]byte{out}); err != nil {
				t.Fatal(err)
			}
			if !bytes.Equal(out, evaluate([]Step{step}, size, in, outputs)) {
				t.Fatalf("wrong result at size %d", size)
			}
		}
	})
}
