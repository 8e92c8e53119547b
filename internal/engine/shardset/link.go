package shardset

import (
	"errors"
	"sync"
	"time"

	"google.golang.org/grpc/status"
)

// A shard that answers Status but stalls on real work is avoided for longer each time, since each try costs a pause.
const (
	minPenalty     = 2 * time.Second
	maxPenalty     = 30 * time.Second
	penaltyExpires = 2 * time.Minute
)

// A link is the connection to one address, and how that has been going.
type link struct {
	address string
	conn    Conn // nil if there is no address
	disk    diskMemory

	mu       sync.Mutex
	lastErr  error // of the last request, if that did not get through
	penalty  time.Duration
	lastSlow time.Time
}

func (l *link) close() {
	if l.conn != nil {
		_ = l.conn.Close()
	}
}

func (l *link) note(err error) {
	if _, transport := status.FromError(err); !transport && !errors.Is(err, errSilent) {
		err = nil
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if errors.Is(err, errSilent) && !errors.Is(l.lastErr, errSilent) {
		if time.Since(l.lastSlow) > penaltyExpires {
			l.penalty = 0
		}
		l.penalty, l.lastSlow = min(max(2*l.penalty, minPenalty), maxPenalty), time.Now()
	}
	l.lastErr = err
}

func (l *link) slow() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return errors.Is(l.lastErr, errSilent) || l.penalized()
}

func (l *link) responsive() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.conn != nil && l.lastErr == nil && !l.penalized()
}

func (l *link) penalized() bool { return l.penalty > 0 && time.Since(l.lastSlow) < l.penalty }
