package ecvolume

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"time"

	"k8s.io/apimachinery/pkg/types"
)

// grantLifetime is how long a turn is held for a Job that the cache has not shown yet.
const grantLifetime = 30 * time.Second

// queue limits the Jobs of one kind over all volumes. The Jobs themselves are the record of who has a turn, so the
// limit holds across a restart of the operator.
type queue struct {
	limit int

	mu      sync.Mutex
	waiting map[types.NamespacedName]place
	granted map[types.NamespacedName]time.Time
}

// place orders the queue: the fewest losses from losing data first, then the longest wait.
type place struct {
	margin int
	since  time.Time
}

func (p place) compare(other place) int {
	return cmp.Or(cmp.Compare(p.margin, other.margin), p.since.Compare(other.since))
}

func newQueue(limit int) *queue {
	return &queue{limit: limit, waiting: map[types.NamespacedName]place{}, granted: map[types.NamespacedName]time.Time{}}
}

// wait takes or keeps a place in the queue.
func (q *queue) wait(volume types.NamespacedName, margin int, now time.Time) {
	q.mu.Lock()
	defer q.mu.Unlock()
	since := now
	if earlier, ok := q.waiting[volume]; ok {
		since = earlier.since
	}
	q.waiting[volume] = place{margin, since}
}

// take reports whether it is a waiting volume's turn. It calls running under the queue's lock, so that no Job
// slips between being granted and being seen.
func (q *queue) take(volume types.NamespacedName, now time.Time, running func() (map[types.NamespacedName]bool, error)) (bool, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	ahead, err := running()
	if err != nil {
		return false, err
	}
	for other, when := range q.granted {
		if now.Sub(when) > grantLifetime {
			delete(q.granted, other)
		} else {
			ahead[other] = true
		}
	}
	if _, ok := q.granted[volume]; ok {
		return true, nil
	}
	for other, place := range q.waiting {
		if place.compare(q.waiting[volume]) < 0 {
			ahead[other] = true
		}
	}
	if !q.hasRoom(volume.Namespace, ahead) {
		return false, nil
	}
	delete(q.waiting, volume)
	q.granted[volume] = now
	return true, nil
}

// hasRoom leaves the last turn to another namespace, so that one tenant's slow or forged Jobs cannot stop all healing.
func (q *queue) hasRoom(namespace string, ahead map[types.NamespacedName]bool) bool {
	share, total, held := max(1, q.limit-1), 0, map[string]int{}
	for volume := range ahead {
		if held[volume.Namespace]++; held[volume.Namespace] <= share {
			total++
		}
	}
	return total < q.limit && held[namespace] < share
}

// next returns the volumes at the head of the queue.
func (q *queue) next() []types.NamespacedName {
	q.mu.Lock()
	defer q.mu.Unlock()
	volumes := slices.SortedFunc(maps.Keys(q.waiting), func(a, b types.NamespacedName) int { return q.waiting[a].compare(q.waiting[b]) })
	return volumes[:min(len(volumes), q.limit)]
}

// leave gives up a volume's place, and its turn if no Job has come of it.
func (q *queue) leave(volume types.NamespacedName) {
	q.mu.Lock()
	defer q.mu.Unlock()
	delete(q.waiting, volume)
	delete(q.granted, volume)
}

// stopWaiting gives up a volume's place only.
func (q *queue) stopWaiting(volume types.NamespacedName) {
	q.mu.Lock()
	defer q.mu.Unlock()
	delete(q.waiting, volume)
}
