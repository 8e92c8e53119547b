package volume

import (
	"slices"
	"sync"
	"time"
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

// longWait is when a wait becomes worth reporting.
const longWait = 3 * time.Second

// Waits knows what a volume's I/O is waiting for. The zero value is ready, and it is safe for concurrent use.
type Waits struct {
	mu     sync.Mutex
	active []*wait // the oldest first
}

// A wait is one goroutine's. Its cause is put into words only if somebody asks.
type wait struct {
	waits  *Waits
	since  time.Time
	reason WaitReason
	cause  error
}

// Current returns the root of what has waited for 3 s or more, and says it in words. Both are empty if nothing has.
func (w *Waits) Current() (reason WaitReason, words string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, reason := range WaitReasons {
		for _, wait := range w.active {
			if wait.reason == reason && time.Since(wait.since) >= longWait {
				return reason, wait.cause.Error()
			}
		}
	}
	return "", ""
}

func (w *Waits) begin(reason WaitReason, cause error) *wait {
	w.mu.Lock()
	defer w.mu.Unlock()
	begun := &wait{w, time.Now(), reason, cause}
	w.active = append(w.active, begun)
	return begun
}

func (w *wait) explain(reason WaitReason, cause error) {
	w.waits.mu.Lock()
	defer w.waits.mu.Unlock()
	w.reason, w.cause = reason, cause
}

func (w *wait) end() {
	w.waits.mu.Lock()
	defer w.waits.mu.Unlock()
	i := slices.Index(w.waits.active, w)
	w.waits.active = slices.Delete(w.waits.active, i, i+1)
}
