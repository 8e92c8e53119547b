package shardset

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/go-logr/logr"
)

var (
	// ErrFormatted means that the shards hold a volume already.
	ErrFormatted = errors.New("the volume is already formatted")
	// ErrNotFormatted means that the shards hold no volume.
	ErrNotFormatted = errors.New("the shards hold no volume: format them first")
	// ErrLost means that every shard answered, and too few have the data.
	ErrLost = errors.New("too few shards have an intact block")
)

// An UnavailableError means that something cannot be done until shards come back. It is worth trying again.
type UnavailableError struct {
	// Need says what is missing, such as "writing needs 5 shards".
	Need string
	// Reasons says, by index, why a shard cannot be used.
	Reasons Results

	addresses []string
}

// Unavailable returns an UnavailableError.
func (s *Set) Unavailable(reasons Results, format string, args ...any) error {
	err := &UnavailableError{Need: fmt.Sprintf(format, args...), Reasons: reasons}
	for i := range reasons {
		err.addresses = append(err.addresses, s.link(i).address)
	}
	return err
}

func (e *UnavailableError) Error() string {
	parts := []string{e.Need}
	for i, reason := range e.Reasons {
		if reason != nil {
			parts = append(parts, fmt.Sprintf("%s: %v", describe(i, e.addresses[i]), reason))
		}
	}
	return strings.Join(parts, "; ")
}

func describe(index int, address string) string {
	if address == "" {
		return fmt.Sprintf("shard %d", index)
	}
	return fmt.Sprintf("shard %d (%s)", index, address)
}

// IsUnavailable reports whether err is an UnavailableError.
func IsUnavailable(err error) bool {
	_, ok := errors.AsType[*UnavailableError](err)
	return ok
}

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
	pause := r.delay
	r.delay = min(max(2*r.delay, firstDelay), maxDelay)
	return Sleep(ctx, pause)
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

// Sleep waits for the duration, or returns why the context ended.
func Sleep(ctx context.Context, duration time.Duration) error {
	timer := time.NewTimer(duration)
	defer timer.Stop()
	select {
	case <-timer.C:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
