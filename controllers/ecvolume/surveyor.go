package ecvolume

import (
	"context"
	"reflect"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/util/workqueue"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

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

	mu      sync.Mutex
	spawn   func(types.NamespacedName, *survey)
	surveys map[types.NamespacedName]*survey
}

type survey struct {
	question question
	cancel   context.CancelFunc
	answer   atomic.Pointer[answer]
	settled  atomic.Bool
}

func newSurveyor() *surveyor {
	return &surveyor{
		firstTurns:  semaphore.NewWeighted(concurrentSurveys),
		repeatTurns: semaphore.NewWeighted(concurrentSurveys),
		repeats:     rate.NewLimiter(repeatRate, repeatRate),
		surveys:     map[types.NamespacedName]*survey{},
	}
}

// Start makes the surveyor a source of the controller, which calls it before any reconcile.
func (s *surveyor) Start(ctx context.Context, queue workqueue.TypedRateLimitingInterface[reconcile.Request]) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.spawn = func(volume types.NamespacedName, survey *survey) {
		var surveyCtx context.Context
		surveyCtx, survey.cancel = context.WithCancel(ctx)
		go s.run(surveyCtx, survey, func() { queue.Add(reconcile.Request{NamespacedName: volume}) })
	}
	return nil
}

func (*surveyor) String() string { return "shard surveys" }

// ask returns the standing survey of q, starting one in place of any other of that volume's.
func (s *surveyor) ask(volume types.NamespacedName, q question) *survey {
	s.mu.Lock()
	defer s.mu.Unlock()
	if standing := s.surveys[volume]; standing != nil {
		if reflect.DeepEqual(standing.question, q) {
			return standing
		}
		standing.cancel()
	}
	fresh := &survey{question: q}
	s.surveys[volume] = fresh
	s.spawn(volume, fresh)
	return fresh
}

func (s *surveyor) forget(volume types.NamespacedName) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if standing := s.surveys[volume]; standing != nil {
		standing.cancel()
		delete(s.surveys, volume)
	}
}

func (s *surveyor) run(ctx context.Context, survey *survey, wake func()) {
	if pause.For(ctx, burstPause) != nil {
		return
	}
	for turns := s.firstTurns; turns.Acquire(ctx, 1) == nil; turns = s.repeatTurns {
		answer := survey.question.put(ctx)
		if answer.worseThan(survey.answer.Load()) && pause.For(ctx, secondLookPause) == nil {
			answer = survey.question.put(ctx)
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
