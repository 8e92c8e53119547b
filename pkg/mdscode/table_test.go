package mdscode

import (
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/ecvolume/ecvolume/pkg/mdscode/internal/construction"
)

// If this fails, existing data no longer decodes. Undo the change; do not update the digests.
func TestStoredFormatNeverChanges(t *testing.T) {
	coefficients, count := sha256.New(), 0
	for s := range construction.Shapes() {
		serialized := mustNew(t, s.N, s.K, s.T).Coefficients()
		if len(serialized) > 255 {
			t.Errorf("%v: the coefficients take %d bytes", s, len(serialized))
		}
		coefficients.Write(serialized)
		count++
	}
	if got := fmt.Sprintf("%d %x", count, coefficients.Sum(nil)); got != "941 e00ff7b4149a7c7dceed236809516bd4cbaf918111ceabc28fec5a143f3a051c" {
		t.Errorf("the codes and their coefficients are now %s", got)
	}

	stripes := sha256.New()
	for _, s := range [][3]int{{3, 2, 1}, {6, 4, 2}, {9, 6, 3}, {14, 10, 2}, {15, 10, 2}} {
		stripes.Write(slices.Concat(encodedStripe(t, mustNew(t, s[0], s[1], s[2]), 64)...))
	}
	if got := fmt.Sprintf("%x", stripes.Sum(nil)); got != "16df84fa3fc9a383897bb0753d40391d0f78a7b213ced1c9b6c00c27ac6be7c6" {
		t.Errorf("the encoded stripes are now %s", got)
	}
}

func TestEverySupportedCodeIsMDS(t *testing.T) {
	sets := 0
	for s := range construction.Shapes() {
		checker := construction.Checker{Code: mustNew(t, s.N, s.K, s.T).equations}
		for lost := range construction.Subsets(s.N, s.N-s.K) {
			if sets++; !checker.Decodable(lost) {
				t.Fatalf("%v cannot decode without blocks %v", s, lost)
			}
		}
	}
	t.Logf("checked %d sets", sets)
}

// fullRank tests the lost blocks' columns of the parity-check matrix, with no use of their structure.
func fullRank(parityCheck [][]byte, layers int, lost []int) bool {
	var independent basis
	for _, row := range parityCheck {
		var columns []byte
		for _, block := range lost {
			columns = append(columns, row[block*layers:][:layers]...)
		}
		if !independent.add(columns) {
			return false
		}
	}
	return true
}

// undecodable counts the sets that fail the quick test, and checks every verdict by full rank.
func undecodable(t *testing.T, code *construction.Code) int {
	t.Helper()
	n := len(code.Blocks)
	parityCheck := (&Code{n: n, equations: code}).ParityCheck()
	checker := construction.Checker{Code: code}
	failures := 0
	for lost := range construction.Subsets(n, code.R) {
		quick := checker.Decodable(lost)
		if !quick {
			failures++
		}
		if quick != fullRank(parityCheck, code.Layers, lost) {
			t.Fatalf("%v without %v: the quick test says %v, and the rank does not", code.Blocks, lost, quick)
		}
	}
	return failures
}

func TestObviousCoefficientsLoseData(t *testing.T) {
	code := construction.New(14, 10, 2)
	for i := range code.Blocks {
		code.Blocks[i].Lambda, code.Blocks[i].Rho = byte(i+1), 2
	}
	failures := undecodable(t, code)
	t.Logf("%d of 1001 sets fail", failures)
	if failures == 0 {
		t.Error("λ = 1…n and ρ = 2 passed as MDS")
	}
}

func TestQuickMDSTestAgreesWithFullRank(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	for _, s := range [][3]int{{16, 14, 3}, {12, 9, 1}, {12, 9, 3}, {11, 7, 2}, {11, 6, 2}, {10, 4, 2}} {
		// Random coefficients give a few singular sets, which are the interesting ones.
		for failures := 0; failures < 3; {
			code := construction.New(s[0], s[1], s[2])
			for i, lambda := range random.Perm(255)[:s[0]] {
				code.Blocks[i].Lambda, code.Blocks[i].Rho = byte(lambda+1), byte(1+random.IntN(255))
			}
			failures += undecodable(t, code)
		}
	}
}
