package volume

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/go-logr/logr"

	"github.com/ecvolume/ecvolume/internal/base/pause"
)

// A WaitReason says what I/O waits for.
type WaitReason string

// The reasons to wait.
const (
	// WaitShards means that too few shards answer, or that they are slow.
	WaitShards WaitReason = "Shards"
	// WaitSpace means that the shards' disks are full, or that the cleaner is making room.
	WaitSpace WaitReason = "Space"
	// WaitCheckpoint means that the map is being stored or loaded.
	WaitCheckpoint WaitReason = "Checkpoint"
)

// WaitReasons lists every reason. Each can be the cause of those after it.
var WaitReasons = []WaitReason{WaitShards, WaitSpace, WaitCheckpoint}

const (
	// longWait is when a wait becomes worth reporting.
	longWait = 3 * time.Second
	// reminderInterval is how often the log repeats a wait that goes on.
	reminderInterval = 30 * time.Second
)

var (
	errSlow        = errors.New("the shards are slow to answer")
	errCleaning    = errors.New("the cleaner is making room")
	errReplayLimit = errors.New("a checkpoint has to catch up with the writes")
	errLoading     = errors.New("the map is being loaded")
)

func reasonOf(cause error) WaitReason {
	switch {
	case errors.Is(cause, ErrNoSpace), errors.Is(cause, errCleaning):
		return WaitSpace
	case errors.Is(cause, errReplayLimit), errors.Is(cause, errLoading):
		return WaitCheckpoint
	}
	return WaitShards
}

// Waits knows what a volume's I/O is waiting for. The zero value is ready, and it is safe for concurrent use.
type Waits struct {
	mu     sync.Mutex
	active []*wait // the oldest first
}

// A wait is one goroutine's.
type wait struct {
	waits *Waits
	since time.Time
	cause error // nil while nothing is known but that it takes long
}

// Current returns the root of what has waited for 3 s or more, and says it in words. Both are empty if nothing has.
func (w *Waits) Current() (reason WaitReason, words string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	long := w.active
	if i := slices.IndexFunc(long, func(wait *wait) bool { return time.Since(wait.since) < longWait }); i >= 0 {
		long = long[:i]
	}
	if len(long) == 0 {
		return "", ""
	}
	for _, reason := range WaitReasons {
		for _, wait := range long {
			if wait.cause != nil && reasonOf(wait.cause) == reason {
				return reason, wait.cause.Error()
			}
		}
	}
	return WaitShards, errSlow.Error()
}

func (w *Waits) begin() *wait {
	w.mu.Lock()
	defer w.mu.Unlock()
	begun := &wait{waits: w, since: time.Now()}
	w.active = append(w.active, begun)
	return begun
}

func (w *wait) explain(cause error) {
	w.waits.mu.Lock()
	defer w.waits.mu.Unlock()
	w.cause = cause
}

// resume explains a wait, and begins it if it is nil.
func (w *Waits) resume(begun *wait, cause error) *wait {
	if begun == nil {
		begun = w.begin()
	}
	begun.explain(cause)
	return begun
}

// end does nothing to a nil wait.
func (w *wait) end() {
	if w == nil {
		return
	}
	w.waits.mu.Lock()
	defer w.waits.mu.Unlock()
	i := slices.Index(w.waits.active, w)
	w.waits.active = slices.Delete(w.waits.active, i, i+1)
}

// report logs the start and the end of each long wait, until ctx ends.
func (w *Waits) report(ctx context.Context, log logr.Logger) {
	var (
		last   WaitReason
		logged time.Time
	)
	for pause.For(ctx, monitorInterval) == nil {
		reason, words := w.Current()
		switch {
		case reason == "" && last != "":
			log.Info("I/O goes on")
		case reason != last || reason != "" && time.Since(logged) >= reminderInterval:
			log.Info("I/O is waiting", "for", reason, "reason", words)
			logged = time.Now()
		}
		last = reason
	}
}
