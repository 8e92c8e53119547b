package decide

import (
	"slices"
	"time"
)

const (
	firstScrubRetry, lastScrubRetry = time.Minute, 24 * time.Hour

	// ShortestScrubLeg is several times what a pod takes to start.
	ShortestScrubLeg = 15 * time.Second
	// longestScrubLeg is the most work that an interruption costs, and the longest that a roll or another volume's
	// scrub waits for its turn.
	longestScrubLeg = 16 * time.Minute
)

// NextScrubLeg returns how long a scrub's next Job may run. Previous is the length of the one before, or zero if
// that was interrupted.
//
// A scrub is a series of Jobs, its legs. Each leaves its position when it ends, and one that is stopped or dies may
// leave none. As legs double, any stretch without an interruption keeps a third or more of its work, once it is as
// long as the shortest leg.
func NextScrubLeg(shortest, previous time.Duration) time.Duration {
	return max(shortest, 2*min(previous, longestScrubLeg/2))
}

func (v *Volume) planScrub(plan *Plan) {
	repairs := v.Repair != nil || plan.Repair != nil || plan.RepairSoon || v.recovering()
	if v.Scrub != nil {
		plan.StopScrub = v.Repair != nil || v.stale(v.Scrub)
		return
	}
	plan.Scrub = !repairs && plan.Roll == nil && !v.Lingering && v.Margin() >= 0 && v.scrubDue() && !v.scrubAwaitsShard()
}

// scrubDue stays true from one leg to the next, since only the end of a scrub or a failure changes LastScrub.
func (v *Volume) scrubDue() bool {
	last := v.LastScrub
	if last == nil || last.CompletionTime == nil {
		return v.ScrubRequest != "" || v.ScrubInterval > 0 && v.Now.Sub(v.Created) >= v.ScrubInterval
	}
	idle := v.Now.Sub(last.CompletionTime.Time)
	return v.ScrubRequest != "" && v.ScrubRequest != last.Request ||
		v.ScrubInterval > 0 && idle >= v.ScrubInterval ||
		last.Failures > 0 && idle >= backoff(last.JobRun, firstScrubRetry, lastScrubRetry)
}

// scrubAwaitsShard gives a shard that restarts between two legs, as in a roll, the time to come back.
// A leg without it would leave it unchecked until the next scrub.
func (v *Volume) scrubAwaitsShard() bool {
	progress := v.ScrubProgress
	if progress == nil || v.Now.Sub(progress.UpdateTime.Time) >= startPatience {
		return false
	}
	for i, shard := range v.Shards {
		if !shard.Serving().Healthy() && !slices.Contains(progress.SkippedShards, int32(i)) {
			return true
		}
	}
	return false
}
