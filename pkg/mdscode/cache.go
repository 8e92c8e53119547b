package mdscode

import "sync"

// A cache holds a bounded number of values that are costly to build.
type cache[K comparable, V any] struct {
	limit  int
	mu     sync.RWMutex
	values map[K]V
}

func newCache[K comparable, V any](limit int) *cache[K, V] {
	return &cache[K, V]{limit: limit, values: map[K]V{}}
}

// get builds a missing value outside the lock, so that a slow build holds up no other caller.
func (c *cache[K, V]) get(key K, build func() (V, error)) (V, error) {
	c.mu.RLock()
	value, ok := c.values[key]
	c.mu.RUnlock()
	if ok {
		return value, nil
	}
	value, err := build()
	if err != nil {
		return value, err
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	if earlier, ok := c.values[key]; ok {
		return earlier, nil
	}
	// Map order is random, which is a good enough choice of victim.
	for victim := range c.values {
		if len(c.values) < c.limit {
			break
		}
		delete(c.values, victim)
	}
	c.values[key] = value
	return value, nil
}
