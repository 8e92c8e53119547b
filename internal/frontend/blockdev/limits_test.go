package blockdev

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestAThrottleKeepsToTheTighterLimit(t *testing.T) {
	for name, c := range map[string]struct {
		iops, bandwidth int64
		size            int
		want            time.Duration
	}{
		"none":           {0, 0, 1 << 20, 0},
		"IOPS":           {100, 0, 1 << 20, 9900 * time.Millisecond},
		"bandwidth":      {0, 100 << 20, 1 << 20, 9900 * time.Millisecond},
		"small requests": {100, 100 << 20, 4096, 9900 * time.Millisecond},
		"large requests": {10000, 20 << 20, 1 << 20, 49900 * time.Millisecond},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var limited throttle
				start := time.Now()
				for range 1000 {
					limited.set(c.iops, c.bandwidth)
					limited.wait(t.Context(), c.size)
				}
				if took := time.Since(start).Round(time.Millisecond); took != c.want {
					t.Fatalf("1,000 requests took %v of simulated time, want %v", took, c.want)
				}
			})
		})
	}
}
