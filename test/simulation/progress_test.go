package simulation

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

// This file checks that I/O finishes, and that what waits says for what.

// longWait is how long a request may wait without a reason.
const longWait = 10 * time.Second

// requests are the reads, writes, trims and flushes that one writer has under way, by number.
type requests struct {
	mu      sync.Mutex
	issued  int
	pending map[int]string
}

// oldest returns the first request that is under way, or else the number of the next.
func (r *requests) oldest() (number int, what string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	number = slices.Min(append(slices.Collect(maps.Keys(r.pending)), r.issued))
	return number, r.pending[number]
}

func (r *requests) begin(what string) (number int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.pending == nil {
		r.pending = map[int]string{}
	}
	r.pending[r.issued] = what
	r.issued++
	return r.issued - 1
}

func (r *requests) end(number int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.pending, number)
}

// request makes one request of a writer's volume, and watches it wait. One that advances in steps has no reason for the
// first seconds of each, so it fails only if a whole longWait passes without one.
func (w *world) request(wr *writer, what string, do func() error) error {
	const interval = time.Second / 2
	defer wr.requests.end(wr.requests.begin(what))
	var (
		mu        sync.Mutex
		watch     *time.Timer // nil once the request has finished
		explained = time.Now()
	)
	mu.Lock()
	watch = time.AfterFunc(interval, func() {
		mu.Lock()
		defer mu.Unlock()
		switch {
		case watch == nil || wr.ctx.Err() != nil:
			return
		case wr.volume.Stats().Waiting != "":
			explained = time.Now()
		case time.Since(explained) > longWait:
			w.fail("%s's %s has waited for %v, and nothing says why", wr.name, what, longWait)
			return
		}
		watch.Reset(interval)
	})
	mu.Unlock()
	defer func() {
		mu.Lock()
		defer mu.Unlock()
		watch.Stop()
		watch = nil
	}()
	return do()
}

// canGoOn reports whether the writer has w shards with disks of the stated size, of which k hold everything.
func (w *world) canGoOn(wr *writer) bool {
	var up, whole int
	for i, shard := range w.survey().Shards {
		m := w.shards[i]
		_, hogged := m.Disk.Files()[hog]
		w.locked(func() {
			_, tainted := w.tainted[m]
			if m == w.home[i] && !w.cut[m] && !wr.cut[m] && !wr.stale && !hogged && !shard.Failed && !tainted {
				if shard.State == shardset.Current {
					whole++
				}
				if shard.State == shardset.Current || shard.State == shardset.Behind {
					up++
				}
			}
		})
	}
	return up >= w.k+w.spare && whole >= w.k && !wr.challenged.Load() && wr.ctx.Err() == nil
}

// demandProgress holds new faults back and heals none. If the writer can go on, its requests must finish.
func (w *world) demandProgress() {
	wr := w.currentWriter()
	if wr.client == nil || !w.canGoOn(wr) {
		return
	}
	target := wr.requests.begin("nothing")
	wr.requests.end(target)
	w.say("%s has to make progress", wr.name)
	for end := time.Now().Add(patience); !w.failed(); time.Sleep(100 * time.Millisecond) {
		number, what := wr.requests.oldest()
		if number > target {
			return
		}
		if time.Now().After(end) {
			if w.canGoOn(wr) {
				w.fail("%s's %s does not finish: %+v", wr.name, what, wr.volume.Stats())
			}
			return
		}
	}
}
