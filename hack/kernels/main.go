// Command kernels writes simdgf's amd64 assembly. It is its own module so that users of simdgf do
// not depend on avo.
package main

import (
	"fmt"

	"github.com/mmcloughlin/avo/build"
)

// maxOutputs is simdgf's passOutputs.
const maxOutputs = 4

func main() {
	build.ConstraintExpr("!purego")
	for _, set := range []instructionSet{avx512GFNI{}, avx2GFNI{}, &avx2{}} {
		for outputs := 1; outputs <= maxOutputs; outputs++ {
			(&kernel{set: set, rows: outputs}).emit(fmt.Sprintf("%sPlain%d", set.name(), outputs))
			(&kernel{set: set, rows: outputs - 1, sum: true}).emit(fmt.Sprintf("%sSum%d", set.name(), outputs))
		}
	}
	build.TEXT("storeFence", build.NOSPLIT, "func()")
	build.SFENCE()
	build.RET()
	build.Generate()
}
