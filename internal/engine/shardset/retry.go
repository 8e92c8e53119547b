package shardset

import (
	"context"
	"time"

	"github.com/go-logr/logr"

	"github.com/ecvolume/ecvolume/internal/base/pause"
)

// A Retry paces the attempts at something that waits for shards.
type Retry struct {
	// Patience is how long to go on without progress. Zero is for ever.
	Patience time.Duration
	Log      logr.Logger

	since, logged time.Time
	delay         time.Duration
}

const (
	firstDelay  = 10 * time.Millisecond
	maxDelay    = time.Second
	logInterval = 30 * time.Second
)

// Wait returns nil, after a pause, if an attempt that failed with cause should be made again.
func (r *Retry) Wait(ctx context.Context, cause error) error {
	switch {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case !IsUnavailable(cause):
		return cause
	case r.since.IsZero():
		r.since = time.Now()
	case r.Patience > 0 && time.Since(r.since) >= r.Patience:
		return cause
	}
	if r.delay == maxDelay && time.Since(r.logged) > logInterval {
		r.Log.Info("Waiting for shards", "reason", cause.Error())
		r.logged = time.Now()
	}
	delay := r.delay
	r.delay = min(max(2*r.delay, firstDelay), maxDelay)
	return pause.For(ctx, delay)
}

// Progress restarts the patience.
func (r *Retry) Progress() { r.since, r.delay = time.Time{}, 0 }

// Do calls attempt until it succeeds, or Wait gives up.
func (r *Retry) Do(ctx context.Context, attempt func() error) error {
	for {
		err := attempt()
		if err == nil {
			return nil
		}
		if err := r.Wait(ctx, err); err != nil {
			return err
		}
	}
}
