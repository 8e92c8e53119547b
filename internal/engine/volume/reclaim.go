package volume

import (
	"context"
)

// Reclaim waits until the cleaner has done what it would for an idle volume. It is for a writer that is about to close.
func (v *Volume) Reclaim(ctx context.Context) error {
	if v.writer == nil {
		return ErrReadOnly
	}
	space := v.writer.log.space
	for space.beginIdle(); ; {
		changed := space.changed.next()
		if space.isAtRest() {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-v.Done():
			return v.Err()
		}
	}
}
