package simdgf

import "testing"

// slowMul multiplies polynomials bit by bit, sharing nothing with the package's tables.
func slowMul(a, b byte) byte {
	var product byte
	for ; b != 0; b >>= 1 {
		product ^= a * (b & 1)
		a = a<<1 ^ 0x1d*(a>>7)
	}
	return product
}

func TestFieldArithmetic(t *testing.T) {
	for i := range 256 {
		a := byte(i)
		if a != 0 && slowMul(a, Inverse(a)) != 1 {
			t.Errorf("Inverse(%d) = %d", a, Inverse(a))
		}
		for j := range 256 {
			b := byte(j)
			want := slowMul(a, b)
			if got := Mul(a, b); got != want {
				t.Fatalf("Mul(%d, %d) = %d, want %d", a, b, got, want)
			}
			dst := []byte{7, 9}
			if MulAdd(dst, []byte{a}, b); dst[0] != 7^want || dst[1] != 9 {
				t.Fatalf("MulAdd of %d times %d to [7 9] gave %v", a, b, dst)
			}
		}
	}
}
