// Package pause has a sleep that a context can end.
package pause

import (
	"context"
	"time"
)

// For waits for the duration, or returns why the context ended.
func For(ctx context.Context, duration time.Duration) error {
	select {
	case <-time.After(duration):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
