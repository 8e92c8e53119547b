package engine

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/ecvolume/ecvolume/internal/cli/summary"
	"github.com/ecvolume/ecvolume/internal/engine/volume"
)

// answerPatience is how long a request waits for its change. That goes on, and the next request joins it.
const answerPatience = 3 * time.Second

// ErrUnderWay means that a change to the snapshots has begun and not ended. Ask again.
var ErrUnderWay = errors.New("the engine is at it")

// A snapshotter changes an open volume's snapshots. Every request can be repeated.
type snapshotter struct {
	life   context.Context
	volume *volume.Volume
	// whileStill calls its argument while the disk has all that its user wrote, and gets no more.
	whileStill func(context.Context, func(context.Context) error) error

	// still is held for each snapshot. A deletion does without it, since it may be what a full volume's freeze waits for.
	still sync.Mutex

	mu      sync.Mutex
	changes map[string]*change
}

type change struct {
	deletes bool
	cancel  context.CancelFunc
	done    chan struct{}
	err     error
}

func (s *snapshotter) request(name string, deletes bool) (summary.Snapshot, error) {
	c := s.begin(name, deletes)
	select {
	case <-c.done:
	case <-time.After(answerPatience):
		return summary.Snapshot{}, ErrUnderWay
	}
	s.mu.Lock()
	if s.changes[name] == c {
		delete(s.changes, name)
	}
	s.mu.Unlock()
	result, err := summary.Snapshot{Name: name}, c.err
	if err == nil && !deletes {
		var image *volume.Image
		if image, err = s.volume.At(name); err == nil {
			result = summary.SnapshotOf(image.Snapshot)
		}
	}
	result.SnapshotBytes = s.volume.Stats().SnapshotBytes
	return result, err
}

// begin returns the change that was asked for, and gives up its opposite.
func (s *snapshotter) begin(name string, deletes bool) *change {
	s.mu.Lock()
	defer s.mu.Unlock()
	if earlier := s.changes[name]; earlier != nil {
		if earlier.deletes == deletes {
			return earlier
		}
		earlier.cancel()
	}
	ctx, cancel := context.WithCancel(s.life)
	c, do, already := &change{deletes: deletes, cancel: cancel, done: make(chan struct{})}, s.take, volume.ErrSnapshotExists
	if s.changes[name] = c; deletes {
		do, already = s.volume.DeleteSnapshot, volume.ErrNoSnapshot
	}
	go func() {
		defer close(c.done)
		defer cancel()
		if err := do(ctx, name); !errors.Is(err, already) {
			c.err = err
		}
	}()
	return c
}

func (s *snapshotter) take(ctx context.Context, name string) error {
	// What is sure to be refused must not freeze the application again and again.
	if err := s.volume.PrepareSnapshot(ctx, name); err != nil {
		return err
	}
	s.still.Lock()
	defer s.still.Unlock()
	return s.whileStill(ctx, func(ctx context.Context) error {
		_, err := s.volume.CreateSnapshot(ctx, name)
		return err
	})
}
