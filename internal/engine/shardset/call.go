package shardset

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"
)

var (
	errSilent    = errors.New("no answer")
	errNoAddress = errors.New("no address")
	errNotAsked  = errors.New("not answering lately")
)

// How long a shard may take.
const (
	// QuickLimit is for a request that others could answer instead.
	QuickLimit = 3 * time.Second
	// SlowLimit is for a request that cannot be done without.
	SlowLimit = 30 * time.Second
)

// A Deadline bounds a round of requests.
type Deadline struct {
	Limit time.Duration
	// Once Enough shards have succeeded the rest get as long again, and QuickLimit more.
	// So a shard is left out for being slower than the others, not for a load that slows them all.
	Enough int
}

// Results holds the outcome of a round by index.
type Results []error

// OK returns the shards that were asked and succeeded.
func (r Results) OK() Mask {
	return Mask(1<<len(r) - 1).Where(func(i int) bool { return r[i] == nil })
}

// Has reports whether any shard's error is target.
func (r Results) Has(target error) bool { return errors.Is(errors.Join(r...), target) }

// each makes a request of some shards at once, and waits for all of them.
func (s *Set) each(ctx context.Context, shards Mask, deadline Deadline, call func(context.Context, int, Conn) error) Results {
	results := make(Results, s.Size())
	for i := range results {
		results[i] = errNotAsked
	}
	bounded, cancel := context.WithCancel(ctx)
	defer cancel()
	timer, start := time.AfterFunc(deadline.Limit, cancel), time.Now()
	defer timer.Stop()

	var succeeded atomic.Int32
	ask := func(i int) {
		link := s.link(i)
		if link.conn == nil {
			results[i] = errNoAddress
			return
		}
		err := call(bounded, i, link.conn)
		switch {
		case err == nil:
			if int(succeeded.Add(1)) == deadline.Enough {
				timer.Reset(time.Since(start) + QuickLimit)
			}
		case ctx.Err() != nil:
			results[i] = context.Cause(ctx)
			return
		case bounded.Err() != nil:
			err = errSilent
		}
		results[i] = err
		link.note(err)
	}

	var others sync.WaitGroup
	left := shards.Count()
	for i := range shards.Each() {
		if left--; left == 0 {
			ask(i)
		} else {
			others.Go(func() { ask(i) })
		}
	}
	others.Wait()
	return results
}
