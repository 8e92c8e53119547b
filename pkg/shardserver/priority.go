package shardserver

import (
	"context"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"
)

const (
	// A shard is busy for this long after each of the volume's own reads and appends, so a trickle slows no repair.
	busyFor = 10 * time.Millisecond
	// busyBackgroundRate is in bytes a second. A few helpers at this rate still fill a 1 Gbit/s link.
	busyBackgroundRate = 40 << 20
)

// A priority keeps background reads from crowding out the volume's user.
type priority struct {
	start     time.Time
	busyUntil atomic.Int64 // a Duration since start
	limiter   *rate.Limiter
}

func newPriority() *priority {
	return &priority{start: time.Now(), limiter: rate.NewLimiter(busyBackgroundRate, maxReadBytes)}
}

func (p *priority) noteForeground() { p.busyUntil.Store(int64(time.Since(p.start) + busyFor)) }

func (p *priority) awaitBackground(ctx context.Context, bytes int) error {
	if int64(time.Since(p.start)) >= p.busyUntil.Load() {
		return nil
	}
	return p.limiter.WaitN(ctx, bytes)
}
