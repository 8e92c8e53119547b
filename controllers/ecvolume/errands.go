package ecvolume

import (
	"context"
	"reflect"
	"sync"

	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/util/workqueue"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"
)

// errands keeps a goroutine for each volume that asks a question again and again, so that no pass waits for an answer.
// The goroutine and the passes share an Answers, which starts as the zero value and guards itself.
type errands[Question, Answers any] struct {
	name string
	run  func(ctx context.Context, question Question, answers *Answers, wake func())

	mu       sync.Mutex
	spawn    func(types.NamespacedName, *errand[Question, Answers])
	standing map[types.NamespacedName]*errand[Question, Answers]
}

type errand[Question, Answers any] struct {
	question Question
	answers  Answers
	cancel   context.CancelFunc
}

// Start makes the errands a source of the controller, which calls it before any reconcile.
func (e *errands[Question, Answers]) Start(ctx context.Context, queue workqueue.TypedRateLimitingInterface[reconcile.Request]) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.standing = map[types.NamespacedName]*errand[Question, Answers]{}
	e.spawn = func(volume types.NamespacedName, fresh *errand[Question, Answers]) {
		var errandCtx context.Context
		errandCtx, fresh.cancel = context.WithCancel(ctx)
		go e.run(errandCtx, fresh.question, &fresh.answers, func() { queue.Add(reconcile.Request{NamespacedName: volume}) })
	}
	return nil
}

func (e *errands[Question, Answers]) String() string { return e.name }

// ask returns the answers to a question, and starts to ask it in place of any other of that volume's.
func (e *errands[Question, Answers]) ask(volume types.NamespacedName, question Question) *Answers {
	e.mu.Lock()
	defer e.mu.Unlock()
	if standing := e.standing[volume]; standing != nil {
		if reflect.DeepEqual(standing.question, question) {
			return &standing.answers
		}
		standing.cancel()
	}
	fresh := &errand[Question, Answers]{question: question}
	e.standing[volume] = fresh
	e.spawn(volume, fresh)
	return &fresh.answers
}

func (e *errands[Question, Answers]) forget(volume types.NamespacedName) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if standing := e.standing[volume]; standing != nil {
		standing.cancel()
		delete(e.standing, volume)
	}
}
