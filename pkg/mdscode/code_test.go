package mdscode

import (
	"testing"

	"github.com/ecvolume/ecvolume/pkg/mdscode/internal/construction"
)

func TestEveryLossIsRecovered(t *testing.T) {
	for _, s := range []shape{{N: 2, K: 1, T: 2}, {N: 32, K: 31, T: 1}, {N: 4, K: 2, T: 2}, {N: 6, K: 4, T: 2},
		{N: 6, K: 4, T: 3}, {N: 6, K: 3, T: 1}, {N: 5, K: 1, T: 2}, {N: 9, K: 6, T: 2}, {N: 7, K: 2, T: 2}, {N: 14, K: 10, T: 2}} {
		t.Run(name(s), func(t *testing.T) {
			c := mustNew(t, s.N, s.K, s.T)
			stripe := encodedStripe(t, c, 64)
			for losses := 1; losses <= s.N-s.K; losses++ {
				sum, cnt := 0, 0
				for lost := range construction.Subsets(s.N, losses) {
					checkReconstruct(t, c, stripe, lost)
					sum += checkRepair(t, c, stripe, lost)
					cnt++
				}
				t.Log(losses, float64(sum)/float64(cnt*s.K*c.SubPacketization()))
			}
		})
	}
}
