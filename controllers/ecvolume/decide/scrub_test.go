package decide

import (
	"testing"
	"time"
)

// The model is a full 16 TiB volume at (6,4) and the default bandwidth. An interruption loses the whole of its leg.
func TestAScrubOf16TiBEndsHoweverOftenItIsInterrupted(t *testing.T) {
	const (
		work     = 24 << 40 / (64 << 20) * time.Second
		podStart = 5 * time.Second
	)
	for quiet, slowdown := range map[time.Duration]float64{30 * time.Second: 3, 54 * time.Second: 4, 10 * time.Minute: 3, time.Hour: 1.4, 24 * time.Hour: 1.03} {
		var done, took time.Duration
		for ; done < work && took < 10*work; took += quiet {
			for leg, left := NextScrubLeg(ShortestScrubLeg, 0), quiet; podStart+leg <= left; leg = NextScrubLeg(ShortestScrubLeg, leg) {
				done, left = done+leg, left-podStart-leg
			}
		}
		if got := float64(took) / float64(done); done < work || got > slowdown {
			t.Errorf("interrupted every %v, it does %v of %v in %v", quiet, done, work, took)
		}
	}
}
