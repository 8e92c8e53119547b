//go:build !purego

package simdgf

import (
	"github.com/klauspost/cpuid/v2"
)

func supportedKernelSets() []kernelSet {
	var sets []kernelSet
	if cpuid.CPU.Supports(cpuid.AVX512F, cpuid.AVX512BW, cpuid.GFNI) {
		sets = append(sets, kernelSet{
			tier: AVX512GFNI, appendTable: appendBitMatrix, fence: storeFence,
			plain: [...]kernel{avx512GFNIPlain1, avx512GFNIPlain2, avx512GFNIPlain3, avx512GFNIPlain4},
			sum:   [...]kernel{avx512GFNISum1, avx512GFNISum2, avx512GFNISum3, avx512GFNISum4},
		})
	}
	if cpuid.CPU.Supports(cpuid.AVX2, cpuid.GFNI) {
		sets = append(sets, kernelSet{
			tier: AVX2GFNI, appendTable: appendBitMatrix, fence: storeFence,
			plain: [...]kernel{avx2GFNIPlain1, avx2GFNIPlain2, avx2GFNIPlain3, avx2GFNIPlain4},
			sum:   [...]kernel{avx2GFNISum1, avx2GFNISum2, avx2GFNISum3, avx2GFNISum4},
		})
	}
	if cpuid.CPU.Supports(cpuid.AVX2) {
		sets = append(sets, kernelSet{
			tier: AVX2, appendTable: appendNibbleTables, fence: storeFence,
			plain: [...]kernel{avx2Plain1, avx2Plain2, avx2Plain3, avx2Plain4},
			sum:   [...]kernel{avx2Sum1, avx2Sum2, avx2Sum3, avx2Sum4},
		})
	}
	return sets
}

// appendBitMatrix appends multiplication by factor as the 8×8 bit matrix of GF2P8AFFINEQB, whose
// byte 7-i selects the input bits that make output bit i.
func appendBitMatrix(tables []byte, factor byte) []byte {
	var matrix [8]byte
	for in := range 8 {
		product := Mul(factor, 1<<in)
		for out := range 8 {
			matrix[7-out] |= product >> out & 1 << in
		}
	}
	return append(tables, matrix[:]...)
}
