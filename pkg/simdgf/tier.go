package simdgf

//go:generate go run -C ../../hack/kernels . -pkg simdgf -out ../../pkg/simdgf/kernels_amd64.s -stubs ../../pkg/simdgf/kernels_amd64.go

// A Tier is a family of kernels for one instruction set. All tiers give the same results.
type Tier string

// The tiers. [Tiers] says which of them this processor runs.
const (
	AVX512GFNI Tier = "avx512-gfni"
	AVX2GFNI   Tier = "avx2-gfni"
	AVX2       Tier = "avx2"
	NEON       Tier = "neon"
	Portable   Tier = "portable"
)

// Tiers lists the tiers that this processor runs, fastest first. The last is always Portable.
func Tiers() []Tier {
	var tiers []Tier
	for _, set := range kernelSets {
		tiers = append(tiers, set.tier)
	}
	return append(tiers, Portable)
}

// vectorBytes is the unit in which the kernels work. What is left over goes to the portable code.
const vectorBytes = 64

// A kernel runs a pass on bytes from..to of its operands, a multiple of vectorBytes. With stream its operands are
// those of layOutStreamed, and as it goes it prefetches from some other addresses, at its own column plus ahead.
type kernel func(operands *uintptr, tables []byte, groups []int, singles int, fold bool, from, to int,
	stream bool, prefetch []uintptr, ahead int)

type kernelSet struct {
	tier        Tier
	appendTable func(tables []byte, factor byte) []byte
	plain, sum  [passOutputs]kernel // by the number of outputs, less one
	// fence orders streamed stores before later ones. It is nil if the kernels cannot stream.
	fence func()
}

var kernelSets = supportedKernelSets()

func (s *kernelSet) bind(p *pass) {
	if p.sum {
		p.kernel = s.sum[p.rows]
	} else {
		p.kernel = s.plain[p.rows-1]
	}
	p.tables = make([]byte, 0, len(p.factors)*len(s.appendTable(nil, 0)))
	for _, factor := range p.factors {
		p.tables = s.appendTable(p.tables, factor)
	}
}
