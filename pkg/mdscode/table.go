package mdscode

import (
	_ "embed"
	"fmt"
	"strings"

	"github.com/ecvolume/ecvolume/pkg/mdscode/internal/construction"
)

//go:generate go run ./internal/search coefficients.txt

//go:embed coefficients.txt
var coefficientTable string

// construct returns the equations of a supported code.
func construct(n, k, t int) (*construction.Code, error) {
	code := construction.New(n, k, t)
	if code.R == 1 {
		return code, nil // XOR parity has no coefficients
	}
	_, entry, _ := strings.Cut(coefficientTable, fmt.Sprintf("\n%d %d %d ", n, k, t))
	var lambdas, rhos []byte
	if _, err := fmt.Sscanf(entry, "%x %x", &lambdas, &rhos); err != nil || len(lambdas) != n || len(rhos) != n {
		return nil, fmt.Errorf("the coefficient table has no valid entry for (%d,%d,%d)", n, k, t)
	}
	for i := range code.Blocks {
		code.Blocks[i].Lambda, code.Blocks[i].Rho = lambdas[i], rhos[i]
	}
	return code, nil
}
