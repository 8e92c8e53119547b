// Package simdgf multiplies runs of bytes by matrices over GF(2^8), with the polynomial 0x11d.
//
// A list of [Step] values is compiled once into a [Program], which then runs on the fastest
// kernels that the processor has, without allocating.
package simdgf

const polynomial = 0x11d

var products, inverses = fieldTables()

func fieldTables() (*[256][256]byte, *[256]byte) {
	const order = 255
	var powers [2 * order]byte
	for i, x := 0, 1; i < len(powers); i++ {
		powers[i] = byte(x)
		if x <<= 1; x > order {
			x ^= polynomial
		}
	}
	product, inverse := new([256][256]byte), new([256]byte)
	for i := range order {
		inverse[powers[i]] = powers[order-i]
		for j := range order {
			product[powers[i]][powers[j]] = powers[i+j]
		}
	}
	return product, inverse
}

// Mul returns a times b. Addition in the field is XOR.
func Mul(a, b byte) byte { return products[a][b] }

// Inverse returns 1/a, or 0 for 0.
func Inverse(a byte) byte { return inverses[a] }

// MulAdd adds factor times src to dst, which must be at least as long. It needs no set-up and suits
// the rows of a small matrix; bulk data belongs in a [Program].
func MulAdd(dst, src []byte, factor byte) {
	if factor == 0 {
		return
	}
	times := &products[factor]
	dst = dst[:len(src)]
	for i, b := range src {
		dst[i] ^= times[b]
	}
}
