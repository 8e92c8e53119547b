package mdscode

import (
	"fmt"
	"math"

	"github.com/ecvolume/ecvolume/pkg/mdscode/internal/construction"
)

func checkSupported(n, k, t int) error {
	reason := whyUnsupported(n, k, t)
	if reason == "" {
		return nil
	}
	near := nearestSupported(n, k, t)
	return fmt.Errorf("the code n=%d, k=%d, t=%d is not supported: %s; the nearest supported code is n=%d, k=%d, t=%d",
		n, k, t, reason, near.N, near.K, near.T)
}

func whyUnsupported(n, k, t int) string {
	r := n - k
	switch {
	case k < 1:
		return "k must be at least 1"
	case k >= n:
		return "k must be less than n"
	case r > construction.MaxParity:
		return fmt.Sprintf("n-k must be at most %d", construction.MaxParity)
	case n > construction.MaxN(r):
		return fmt.Sprintf("with n-k = %d, n must be at most %d", r, construction.MaxN(r))
	case t < 1:
		return "t must be at least 1"
	case t > (n+r-1)/r:
		return fmt.Sprintf("t must be at most %d, which is n/(n-k) rounded up", (n+r-1)/r)
	case t > construction.MaxT(n, r):
		return fmt.Sprintf("the sub-packetization (n-k)^t must be at most %d", construction.MaxLayers)
	}
	return ""
}

// nearestSupported changes n and k as little as it can, then n-k, then t.
func nearestSupported(n, k, t int) construction.Shape {
	// Clamping keeps the distances from overflowing.
	const far = 1 << 8
	clamp := func(v int) int { return min(max(v, 0), far) }
	n, k, t = clamp(n), clamp(k), clamp(t)
	gap := func(a, b int) int { return max(a-b, b-a) }

	var nearest construction.Shape
	least := math.MaxInt
	for s := range construction.Shapes() {
		distance := gap(s.N, n) + gap(s.K, k)
		distance = distance*2*far + gap(s.N-s.K, n-k)
		distance = distance*2 + min(gap(s.N, n), 1)
		distance = distance*far + gap(s.T, t)
		if distance < least {
			nearest, least = s, distance
		}
	}
	return nearest
}
