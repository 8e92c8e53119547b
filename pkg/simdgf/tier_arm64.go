//go:build !purego

package simdgf

// Every arm64 processor that Go runs on has NEON.
func supportedKernelSets() []kernelSet {
	set := kernelSet{tier: NEON, appendTable: appendNibbleTables}
	for i := range passOutputs {
		set.plain[i], set.sum[i] = neonKernel(i+1, false), neonKernel(i, true)
	}
	return []kernelSet{set}
}

func neonKernel(rows int, sum bool) kernel {
	return func(operands *uintptr, tables []byte, groups []int, singles int, fold bool, from, to int, _ bool, _ []uintptr, _ int) {
		neon(operands, tables, groups, singles, from, to, rows, sum, fold)
	}
}

//go:noescape
func neon(operands *uintptr, tables []byte, groups []int, singles, from, to, rows int, sum, fold bool)
