package volume

import (
	"context"
	"iter"
	"sync"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/internal/engine/wire"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// A shard finds each header from the one before, so a walk hides its disk's latency by reading several segments at
// once. It holds the payloads of that many chunks, or that many windows of descriptors.
const (
	segmentsAhead = 6
	headersAhead  = 256
)

// A stretch is a segment from an offset on.
type stretch struct {
	shardset.Segment
	from int64
}

func fromStart(segments []shardset.Segment) []stretch {
	stretches := make([]stretch, len(segments))
	for i, s := range segments {
		stretches[i].Segment = s
	}
	return stretches
}

// A visit is one stripe of a walk.
type visit struct {
	segment shardset.Segment
	stripe  shardserver.Stripe
	// payload is a chunk's, unless a salvage has given it up.
	payload []byte
	// cutShort is no stripe: a salvage has given up the rest of the segment.
	cutShort bool

	err error
}

// walk yields the stripes of some stretches in order, and waits for shards where it must. An error ends them.
func (l *life) walk(ctx context.Context, stretches []stretch) iter.Seq2[visit, error] {
	return func(yield func(visit, error) bool) {
		var fetchers sync.WaitGroup
		defer fetchers.Wait()
		fetching, stop := context.WithCancel(ctx)
		defer stop()
		var ahead []chan visit
		for len(ahead)+len(stretches) > 0 {
			for ; len(ahead) < segmentsAhead && len(stretches) > 0; stretches = stretches[1:] {
				s, visits := stretches[0], make(chan visit)
				if s.Kind == shardset.DataSegment {
					visits = make(chan visit, headersAhead)
				}
				ahead = append(ahead, visits)
				fetchers.Go(func() { l.fetch(fetching, s, visits) })
			}
			for next := range ahead[0] {
				if !yield(next, next.err) || next.err != nil {
					return
				}
			}
			// A fetcher that is stopped says nothing more, which must not pass for the end of its segment.
			if ctx.Err() != nil {
				yield(visit{}, context.Cause(ctx))
				return
			}
			ahead = ahead[1:]
		}
	}
}

func (l *life) fetch(ctx context.Context, s stretch, visits chan<- visit) {
	defer close(visits)
	send := func(next visit) bool {
		next.segment = s.Segment
		select {
		case visits <- next:
			return true
		case <-ctx.Done():
			return false
		}
	}
	retry := shardset.Retry{Patience: l.options.Patience}
	var stalled *wait
	defer func() { stalled.end() }()
	err := retry.Do(ctx, func() error {
		for stripe, err := range l.group.Stripes(ctx, s.Segment, s.from) {
			next := visit{stripe: stripe}
			if err != nil {
				next.cutShort, err = true, l.unlessGivenUp(ctx, s.Segment, err)
			} else if s.Kind == shardset.CheckpointSegment {
				next.payload, err = l.fetchChunk(ctx, s.Segment, stripe)
			}
			if err != nil {
				stalled = l.options.Waits.resume(stalled, err)
				return err
			}
			stalled.end()
			if stalled = nil; !send(next) {
				return nil
			}
			s.from = stripe.Layout().End(l.group.SubSymbols)
			retry.Progress()
		}
		return nil
	})
	if err != nil {
		send(visit{err: err})
	}
}

func (l *life) fetchChunk(ctx context.Context, s shardset.Segment, stripe shardserver.Stripe) ([]byte, error) {
	descriptor := wire.NewReader(stripe.Descriptor)
	payload := make([]byte, descriptor.Int(payloadSize(l.group, stripe)))
	if descriptor.Err() != nil {
		return nil, malformed(s.ID, stripe)
	}
	if err := readPayload(ctx, l.group, s.ID, stripe.Layout(), payload); err != nil {
		return nil, l.unlessGivenUp(ctx, s, err)
	}
	return payload, nil
}

// unlessGivenUp returns nil for a failure to read that a salvage accepts, and ErrDropped if a live writer is the cause.
func (l *life) unlessGivenUp(ctx context.Context, s shardset.Segment, err error) error {
	if l.options.ReadOnly {
		err = l.group.Explain(ctx, err, s)
	}
	if l.options.AcceptLoss && l.givesUpOn(err) {
		return nil
	}
	return err
}
