package main

import (
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/klauspost/reedsolomon"

	"github.com/ecvolume/ecvolume/pkg/mdscode"
	"github.com/ecvolume/ecvolume/pkg/simdgf"
)

const (
	kib = 1 << 10
	mib = 1 << 20

	// lossPatterns is how many random sets of n-k blocks a decoding contest averages over.
	lossPatterns = 16
)

func contests() []contest {
	wide, narrow := shape{14, 10, 2}, shape{6, 4, 2}
	// The first size of each code is its smallest stripe in a volume, with sub-symbols of 64 bytes.
	wideSizes, narrowSizes := []int{kib, 64 * kib, mib, 16 * mib}, []int{256, 64 * kib, mib, 16 * mib}
	none := make([]float64, len(narrowSizes))

	var all []contest
	add := func(job string, s shape, prepare func(int) ([]bout, error), sizes []int, floors []float64) {
		for i, size := range sizes {
			all = append(all, contest{job, fmt.Sprintf("(%d,%d,%d)", s.n, s.k, s.t), size, floors[i], prepare})
		}
	}
	add("encode", wide, wide.encode, wideSizes, []float64{0, 0.6, 0.6, 0.95})
	add("decode four lost", wide, wide.decode, wideSizes, []float64{0, 0.5, 0.5, 0.8})
	add("repair one", wide, wide.repair, wideSizes, []float64{0, 1.1, 1.4, 2})
	add("encode", narrow, narrow.encode, narrowSizes, none)
	add("decode two lost", narrow, narrow.decode, narrowSizes, none)
	add("repair one", narrow, narrow.repair, narrowSizes, none)

	rivals := map[simdgf.Tier][]reedsolomon.Option{
		simdgf.AVX512GFNI: nil,
		simdgf.AVX2GFNI:   {reedsolomon.WithAVX512(false), reedsolomon.WithGFNI(false)},
		simdgf.AVX2:       {reedsolomon.WithAVX512(false), reedsolomon.WithGFNI(false), reedsolomon.WithAVXGFNI(false)},
	}
	for _, tier := range simdgf.Tiers() {
		if options, ok := rivals[tier]; ok {
			for _, size := range wideSizes[1:] {
				all = append(all, contest{"kernel " + string(tier), "10×4", size, 1, plainKernel(tier, options)})
			}
		}
	}
	return all
}

type shape struct{ n, k, t int }

// setUp returns both codecs and a stripe of random bytes. Neither's speed depends on the bytes.
func (s shape) setUp(blockBytes int, options ...reedsolomon.Option) (*mdscode.Code, reedsolomon.Encoder, [][]byte, error) {
	code, err := mdscode.New(s.n, s.k, s.t)
	if err != nil {
		return nil, nil, nil, err
	}
	blocks := reedsolomon.AllocAligned(s.n, blockBytes)
	random := rand.NewChaCha8([32]byte{})
	for _, block := range blocks {
		_, _ = random.Read(block) // it never fails
	}
	rival, err := reedsolomon.New(s.k, s.n-s.k, append(options, reedsolomon.WithMaxGoroutines(1))...)
	return code, rival, blocks, err
}

func (s shape) encode(blockBytes int) ([]bout, error) {
	code, rival, blocks, err := s.setUp(blockBytes)
	return []bout{{
		ours:        func() error { return code.Encode(blocks) },
		theirs:      func() error { return rival.Encode(blocks) },
		stripeBytes: s.n * blockBytes, countedBytes: s.k * blockBytes,
	}}, err
}

func (s shape) decode(blockBytes int) ([]bout, error) {
	code, rival, blocks, err := s.setUp(blockBytes)
	random := rand.New(rand.NewPCG(0, 0))
	var bouts []bout
	for range lossPatterns {
		lost := random.Perm(s.n)[:s.n-s.k]
		bouts = append(bouts, bout{
			ours:        func() error { return code.Reconstruct(without(blocks, lost)) },
			theirs:      func() error { return rival.Reconstruct(without(blocks, lost)) },
			stripeBytes: s.n * blockBytes, countedBytes: s.k * blockBytes,
		})
	}
	return bouts, err
}

func without(blocks [][]byte, lost []int) [][]byte {
	for _, block := range lost {
		blocks[block] = blocks[block][:0]
	}
	return blocks
}

// repair has a bout for every block.
func (s shape) repair(blockBytes int) ([]bout, error) {
	code, rival, blocks, err := s.setUp(blockBytes)
	if err != nil {
		return nil, err
	}
	var bouts []bout
	for block := range s.n {
		plan, err := code.PlanRepair(block)
		if err != nil {
			return nil, err
		}
		sent, lost := slices.Clone(blocks), []int{block}
		for helper := range sent {
			sent[helper] = sent[helper][:len(plan.Reads(helper))*blockBytes/code.SubPacketization()]
		}
		bouts = append(bouts, bout{
			ours:        func() error { return plan.Repair(sent, blocks[block:block+1]) },
			theirs:      func() error { return rival.Reconstruct(without(blocks, lost)) },
			stripeBytes: s.n * blockBytes, countedBytes: blockBytes,
		})
	}
	return bouts, nil
}

// plainKernel sets a dense 10×4 matrix, with no structure to use, against Reed-Solomon encoding.
func plainKernel(tier simdgf.Tier, options []reedsolomon.Option) func(int) ([]bout, error) {
	return func(blockBytes int) ([]bout, error) {
		s := shape{14, 10, 1}
		_, rival, blocks, err := s.setUp(blockBytes, options...)
		if err != nil {
			return nil, err
		}
		var step simdgf.Step
		for in := range s.k {
			step.In = append(step.In, simdgf.Region{Space: simdgf.Input, Buffer: in})
		}
		for out := s.k; out < s.n; out++ {
			var cauchy []byte
			for in := range s.k {
				cauchy = append(cauchy, simdgf.Inverse(byte(in^out)))
			}
			step.Out = append(step.Out, simdgf.Region{Space: simdgf.Output, Buffer: out})
			step.Matrix = append(step.Matrix, cauchy)
		}
		program, err := tier.Compile([]simdgf.Step{step})
		return []bout{{
			ours:        func() error { return program.Run(blockBytes, blocks, blocks) },
			theirs:      func() error { return rival.Encode(blocks) },
			stripeBytes: s.n * blockBytes, countedBytes: s.k * blockBytes,
		}}, err
	}
}
