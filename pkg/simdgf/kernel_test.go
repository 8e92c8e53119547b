package simdgf

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"testing"
)

func forEachTier(t *testing.T, test func(*testing.T, Tier)) {
	t.Helper()
	for _, tier := range Tiers() {
		t.Run(string(tier), func(t *testing.T) { test(t, tier) })
	}
}

func mustCompile(t *testing.T, tier Tier, steps ...Step) *Program {
	t.Helper()
	p, err := tier.Compile(steps)
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func randomBytes(seed, n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8)}).Read(b)
	return b
}

func regions(space Space, first, n int) []Region {
	var list []Region
	for i := range n {
		list = append(list, Region{Space: space, Index: first + i})
	}
	return list
}

// structures are the kinds of matrix for which a pass takes different paths.
var structures = map[string]func(matrix [][]byte){
	"dense": func([][]byte) {},
	"binary row": func(matrix [][]byte) {
		for j := range matrix[0] {
			matrix[len(matrix)/2][j] &= 1
		}
	},
	"binary sum of rows": func(matrix [][]byte) {
		for j := range matrix[0] {
			matrix[0][j] &= 1
			for _, row := range matrix[1:] {
				matrix[0][j] ^= row[j]
			}
		}
	},
}

// testStep reads the regions of one input buffer and writes those of one output buffer. From the
// sixth input on, columns repeat or are zero.
func testStep(inputs, outputs int, structure func([][]byte)) Step {
	step := Step{In: regions(Input, 0, inputs), Out: regions(Output, 0, outputs)}
	for i := range outputs {
		step.Matrix = append(step.Matrix, randomBytes(inputs*16+i, inputs))
	}
	structure(step.Matrix)
	for _, row := range step.Matrix {
		for j := 5; j < inputs; j++ {
			row[j] = []byte{0, row[0], row[1], row[2], row[3], row[4]}[j*j%11%6]
		}
	}
	return step
}

// evaluate runs steps that use one buffer of each space, in plain arithmetic.
func evaluate(steps []Step, size int, in []byte, outputs int) []byte {
	const scratchRegions = 8
	memory := [...][]byte{in, make([]byte, outputs*size), make([]byte, scratchRegions*size)}
	for _, step := range steps {
		for i, out := range step.Out {
			sum := memory[out.Space][out.Index*size:][:size]
			clear(sum)
			for j, r := range step.In {
				times := &products[step.Matrix[i][j]] // TestFieldArithmetic vouches for these
				for at, b := range memory[r.Space][r.Index*size:][:size] {
					sum[at] ^= times[b]
				}
			}
		}
	}
	return memory[Output]
}

// checkRun also checks that the bytes around the output, and the input, stay as they were.
func checkRun(t *testing.T, p *Program, steps []Step, inputs, outputs, size, offset int) {
	t.Helper()
	const margin, filler = 320, 0xa5
	in := randomBytes(size, offset+inputs*size)[offset:]
	original := slices.Clone(in)
	start := margin + offset*7%vectorBytes
	blank := bytes.Repeat([]byte{filler}, start+outputs*size+margin)
	want := slices.Clone(blank)
	copy(want[start:], evaluate(steps, size, in, outputs))

	streaming := *p
	streaming.streamFrom = 0
	for mode, program := range map[string]*Program{"cached": p, "streaming": &streaming} {
		// At offset 0 the output is aligned, as streaming needs.
		got := make([]byte, len(blank)+vectorBytes)
		got = append(got[-address(got)%vectorBytes:][:0], blank...)
		if err := program.Run(size, [][]byte{in}, [][]byte{got[start:][:outputs*size]}); err != nil {
			t.Fatal(err)
		}
		if !bytes.Equal(got, want) || !bytes.Equal(in, original) {
			t.Fatalf("wrong %s result for %d inputs, %d outputs, size %d, offset %d", mode, inputs, outputs, size, offset)
		}
	}
}

func TestTiersIncludeTheArchitecturesOwn(t *testing.T) {
	tiers := Tiers()
	t.Log(tiers)
	if tiers[len(tiers)-1] != Portable || runtime.GOARCH == "arm64" && tiers[0] != NEON {
		t.Errorf("Tiers() = %v on %s", tiers, runtime.GOARCH)
	}
}

func TestEveryShapeOfMatrix(t *testing.T) {
	forEachTier(t, func(t *testing.T, tier Tier) {
		for name, structure := range structures {
			t.Run(name, func(t *testing.T) {
				for _, inputs := range []int{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 45} {
					for outputs := 1; outputs <= 2*passOutputs+1; outputs++ {
						step := testStep(inputs, outputs, structure)
						checkRun(t, mustCompile(t, tier, step), []Step{step}, inputs, outputs, 2*256+2*64+3, 0)
						checkRun(t, mustCompile(t, tier, step), []Step{step}, inputs, outputs, prefetchBytes+2*64, 0)
					}
				}
			})
		}
	})
}

func TestEveryLengthAndAlignment(t *testing.T) {
	const inputs, outputs = 7, 4
	forEachTier(t, func(t *testing.T, tier Tier) {
		for _, structure := range structures {
			step := testStep(inputs, outputs, structure)
			p := mustCompile(t, tier, step)
			for size := range 2*256 + 65 {
				checkRun(t, p, []Step{step}, inputs, outputs, size, size/3%vectorBytes)
			}
			for offset := range vectorBytes {
				checkRun(t, p, []Step{step}, inputs, outputs, 256+64, offset)
			}
		}
	})
}

func TestALongDensePass(t *testing.T) {
	const inputs, outputs = 13, 2
	step := Step{In: regions(Input, 0, inputs), Out: regions(Output, 0, outputs)}
	for i := range outputs {
		step.Matrix = append(step.Matrix, randomBytes(i, inputs))
	}
	forEachTier(t, func(t *testing.T, tier Tier) {
		checkRun(t, mustCompile(t, tier, step), []Step{step}, inputs, outputs, lonePassWindow+65, 0)
		checkRun(t, mustCompile(t, tier, step), []Step{step}, inputs, outputs, lonePassWindow+64, 0)
	})
}

func TestEveryFactorOnEveryByte(t *testing.T) {
	in := make([]byte, 256)
	step := Step{In: regions(Input, 0, 1), Out: regions(Output, 0, 256)}
	for i := range in {
		in[i] = byte(i)
		step.Matrix = append(step.Matrix, []byte{byte(i)})
	}
	forEachTier(t, func(t *testing.T, tier Tier) {
		out := make([]byte, 256*256)
		if err := mustCompile(t, tier, step).Run(256, [][]byte{in}, [][]byte{out}); err != nil {
			t.Fatal(err)
		}
		for at, got := range out {
			if want := slowMul(byte(at>>8), byte(at)); got != want {
				t.Fatalf("%d times %d gave %d, want %d", at>>8, at&255, got, want)
			}
		}
	})
}

// chain passes values through scratch and through outputs.
func chain() (steps []Step, inputs, outputs int) {
	dense := structures["dense"]
	steps = []Step{testStep(6, 3, dense), testStep(4, 2, structures["binary row"]), testStep(5, 2, dense)}
	steps[0].Out = regions(Scratch, 0, 3)
	steps[1].In = slices.Concat(regions(Scratch, 0, 3), regions(Input, 2, 1))
	steps[2].In = slices.Concat(regions(Output, 0, 2), regions(Scratch, 1, 2), regions(Input, 5, 1))
	steps[2].Out = regions(Output, 2, 2)
	return steps, 6, 4
}

func TestStepsFeedEachOtherAcrossWindows(t *testing.T) {
	steps, inputs, outputs := chain()
	forEachTier(t, func(t *testing.T, tier Tier) {
		p := mustCompile(t, tier, steps...)
		window := p.window
		for _, size := range []int{1, 64, window - 1, window, window + 1, window + 64, 2*window + prefetchBytes + 64, 2*window + prefetchBytes + 65} {
			t.Run(fmt.Sprint(size), func(t *testing.T) {
				t.Parallel()
				checkRun(t, p, steps, inputs, outputs, size, 0)
				checkRun(t, p, steps, inputs, outputs, size, 1)
			})
		}
	})
}
