package ecvolume

import (
	"context"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"

	"github.com/ecvolume/ecvolume/internal/base/pause"
)

const (
	settledPeriod   = 10 * time.Second
	unsettledPeriod = time.Second
	// repeatRate bounds the surveys per second that no change asked for. With many volumes it stretches the periods.
	repeatRate = 25
	// concurrentSurveys bounds the memory that connections take. None is kept between surveys.
	concurrentSurveys = 16
	// burstPause lets a burst of events, such as n pods starting, cost one survey.
	burstPause = 50 * time.Millisecond
	// secondLookPause passes before bad news is believed. A shard seems behind for a moment while a writer starts.
	secondLookPause = 250 * time.Millisecond
)

// surveyor asks each volume's shards in a goroutine of that volume's own, and wakes the controller with every answer.
type surveyor struct {
	// Questions that are new and those that are repeated wait apart, so silent shards cannot crowd out the new.
	firstTurns, repeatTurns *semaphore.Weighted
	repeats                 *rate.Limiter

	errands[question, survey]
}

type survey struct {
	answer  atomic.Pointer[answer]
	settled atomic.Bool
}

func newSurveyor() *surveyor {
	s := &surveyor{
		firstTurns:  semaphore.NewWeighted(concurrentSurveys),
		repeatTurns: semaphore.NewWeighted(concurrentSurveys),
		repeats:     rate.NewLimiter(repeatRate, repeatRate),
	}
	s.name, s.run = "shard surveys", s.repeat
	return s
}

func (s *surveyor) repeat(ctx context.Context, q question, survey *survey, wake func()) {
	if pause.For(ctx, burstPause) != nil {
		return
	}
	for turns := s.firstTurns; turns.Acquire(ctx, 1) == nil; turns = s.repeatTurns {
		answer := q.put(ctx)
		if answer.worseThan(survey.answer.Load()) && pause.For(ctx, secondLookPause) == nil {
			answer = q.put(ctx)
		}
		turns.Release(1)
		if ctx.Err() != nil {
			return
		}
		survey.answer.Store(&answer)
		wake()
		if pause.For(ctx, unsettledPeriod) != nil || survey.settled.Load() && pause.For(ctx, settledPeriod-unsettledPeriod) != nil || s.repeats.Wait(ctx) != nil {
			return
		}
	}
}
