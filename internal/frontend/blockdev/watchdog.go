package blockdev

import (
	"fmt"
	"sync/atomic"
	"time"

	"github.com/ecvolume/ecvolume/internal/base/pause"
)

const (
	watchInterval = time.Second
	// idleLooks is how many looks without a change make a journal shrink.
	idleLooks = 5
	// Each slot is a lane, and so is the changer.
	changerLane = slotCount
)

var processStart = time.Now()

// A watchdog knows how long each lane has been waiting for the device.
type watchdog struct{ lanes [slotCount + 1]lane }

// A lane has the process's age when its call began, or zero.
type lane struct{ atomic.Int64 }

func (w *watchdog) begin(index int) *lane {
	w.lanes[index].Store(int64(time.Since(processStart)))
	return &w.lanes[index]
}

func (l *lane) end() { l.Store(0) }

func (w *watchdog) waited(index int) time.Duration {
	if began := w.lanes[index].Load(); began != 0 {
		return time.Since(processStart) - time.Duration(began)
	}
	return 0
}

// overdue returns an error if a request has waited past the deadline.
func (w *watchdog) overdue(deadline time.Duration) error {
	for index := 0; deadline > 0 && index < len(w.lanes); index++ {
		if w.waited(index) >= deadline {
			return fmt.Errorf("I/O has waited for longer than its deadline of %v", deadline)
		}
	}
	return nil
}

// watch fails the whole disk for one late request. A file system cannot carry on from a write that may yet happen.
func (s *Server) watch(journal *journal) {
	var last position
	for looks := 0; pause.For(s.ctx, watchInterval) == nil; looks++ {
		if err := s.watchdog.overdue(time.Duration(s.header.deadline.Load())); err != nil {
			s.Fail(err)
		}
		if tail := s.header.tail.Load(); tail != last {
			last, looks = tail, 0
		} else if looks == idleLooks {
			journal.shrink()
		}
	}
}
