package blockdev

import (
	"context"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"
)

// Limits are what a disk's user may ask of it. Zero is no limit.
type Limits struct {
	// IOPS counts reads, writes and trims, and Bandwidth the bytes of the first two.
	IOPS      int64 `json:"iops,omitempty"`
	Bandwidth int64 `json:"bandwidth,omitempty"`
	// Deadline is how long the Device may keep a request waiting before the disk fails. The other two do not count towards it.
	Deadline time.Duration `json:"deadline,omitempty"`
}

// SetLimits also applies to the requests that are waiting. It is not safe for concurrent use.
func (s *Server) SetLimits(limits Limits) {
	s.header.deadline.Store(int64(limits.Deadline))
	s.throttle.set(limits.IOPS, limits.Bandwidth)
}

// A throttle delays requests. The zero value delays none.
type throttle struct{ current atomic.Pointer[buckets] }

type buckets struct {
	iops, bandwidth int64
	requests, bytes *rate.Limiter
	replaced        chan struct{}
}

func (t *throttle) set(iops, bandwidth int64) {
	old := t.current.Load()
	if old != nil && old.iops == iops && old.bandwidth == bandwidth {
		return
	}
	var next *buckets
	if iops > 0 || bandwidth > 0 {
		next = &buckets{iops, bandwidth, newBucket(iops, 1), newBucket(bandwidth, maxRecord), make(chan struct{})}
	}
	if t.current.Store(next); old != nil {
		close(old.replaced)
	}
}

// newBucket holds a tenth of a second's worth.
func newBucket(perSecond int64, largest int) *rate.Limiter {
	if perSecond == 0 {
		return rate.NewLimiter(rate.Inf, 0)
	}
	return rate.NewLimiter(rate.Limit(perSecond), max(int(perSecond/10), largest))
}

func (t *throttle) wait(ctx context.Context, bytes int) {
	for b := t.current.Load(); b != nil; b = t.current.Load() {
		now := time.Now()
		delay := max(b.requests.ReserveN(now, 1).DelayFrom(now), b.bytes.ReserveN(now, bytes).DelayFrom(now))
		if delay == 0 {
			return
		}
		select {
		case <-b.replaced:
		case <-time.After(delay):
			return
		case <-ctx.Done():
			return
		}
	}
}
