// Command search adds to the coefficient table the supported codes that it lacks.
// Stored data depends on the entries already there, so it never touches them.
//
// usage: search TABLE
package main

import (
	"fmt"
	"log"
	"math/rand/v2"
	"os"
	"slices"
	"strings"

	"github.com/ecvolume/ecvolume/pkg/mdscode/internal/construction"
)

// Attempts with one ρ for all blocks come first, since such a code needs fewer multiplications.
const (
	sharedRhoAttempts = 8
	maxAttempts       = 200
)

func main() {
	if len(os.Args) != 2 {
		log.Fatal("usage: search TABLE")
	}
	if err := complete(os.Args[1]); err != nil {
		log.Fatal(err)
	}
}

func complete(path string) error {
	table, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	existing := string(table)
	for shape := range construction.Shapes() {
		name := fmt.Sprintf("%d %d %d ", shape.N, shape.K, shape.T)
		if shape.N-shape.K == 1 || strings.Contains(existing, "\n"+name) {
			continue
		}
		code, err := search(shape)
		if err != nil {
			return err
		}
		var lambdas, rhos []byte
		for _, block := range code.Blocks {
			lambdas, rhos = append(lambdas, block.Lambda), append(rhos, block.Rho)
		}
		table = fmt.Appendf(table, "%s%x %x\n", name, lambdas, rhos)
	}
	return os.WriteFile(path, table, 0o600)
}

func search(shape construction.Shape) (*construction.Code, error) {
	for attempt := range uint64(maxAttempts) {
		random := rand.New(rand.NewPCG(attempt, 0))
		lambdas, rhos := shuffledElements(random), shuffledElements(random)
		if attempt < sharedRhoAttempts {
			rhos = rhos[:1]
		}
		code := construction.New(shape.N, shape.K, shape.T)
		block := 0
		for block < shape.N && choose(code, block, lambdas, rhos) {
			block++
		}
		if block == shape.N {
			return code, nil
		}
	}
	return nil, fmt.Errorf("found no coefficients for %+v in %d attempts", shape, maxAttempts)
}

func shuffledElements(random *rand.Rand) []byte {
	elements := make([]byte, 255)
	for i, element := range random.Perm(len(elements)) {
		elements[i] = byte(element + 1)
	}
	return elements
}

// choose gives a block the first coefficients with which it can be lost beside any r-1 earlier blocks.
func choose(code *construction.Code, block int, lambdas, rhos []byte) bool {
	checker := construction.Checker{Code: code}
	var sets [][]int
	for others := range construction.Subsets(block, code.R-1) {
		sets = append(sets, append(slices.Clone(others), block))
	}
	for _, rho := range rhos {
		for _, lambda := range lambdas {
			if slices.ContainsFunc(code.Blocks[:block], func(b construction.Block) bool { return b.Lambda == lambda }) {
				continue
			}
			code.Blocks[block].Lambda, code.Blocks[block].Rho = lambda, rho
			if !slices.ContainsFunc(sets, func(lost []int) bool { return !checker.Decodable(lost) }) {
				return true
			}
		}
	}
	return false
}
