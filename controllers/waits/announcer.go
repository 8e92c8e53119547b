package waits

import (
	"maps"
	"strings"
	"sync"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/tools/events"
	"k8s.io/utils/clock"
	"sigs.k8s.io/controller-runtime/pkg/client"
)

const (
	// Patience is how long a wait lasts before it is told, so that an ordinary start makes no Events.
	Patience = 10 * time.Second
	// roundPeriod paces the looking for those to tell, which may list pods.
	roundPeriod = 30 * time.Second
	// One reason is told to one object again after rewordPeriod if its words have changed, and else after repeatPeriod.
	// Events last an hour by default.
	rewordPeriod = 2 * time.Minute
	repeatPeriod = 10 * time.Minute

	maxNoteBytes = 1000 // the API takes 1024
)

// A Notice is what one object waits for.
type Notice struct {
	To    client.Object
	Waits []Wait
}

// An Announcer keeps Events of waits fresh, at a bounded rate. It remembers in memory only, so a restart tells each
// wait once more. Calls for one subject must not overlap.
type Announcer struct {
	events events.EventRecorder
	clock  clock.PassiveClock

	mu       sync.Mutex
	subjects map[client.ObjectKey]*subject
}

type subject struct {
	nextRound time.Time
	told      map[hearing]telling
}

type hearing struct {
	by     types.UID
	reason string
}

type telling struct {
	at      time.Time
	message string
}

// NewAnnouncer returns an Announcer that has told nothing.
func NewAnnouncer(events events.EventRecorder, clock clock.PassiveClock) *Announcer {
	return &Announcer{events: events, clock: clock, subjects: map[client.ObjectKey]*subject{}}
}

// Announce says that a subject has waits, and returns when to say so again. It calls notices only when a round is due.
// The recorder takes Events that differ only in their words for one, so cause must be an object that changes with them.
func (a *Announcer) Announce(key client.ObjectKey, cause runtime.Object, notices func() ([]Notice, error)) (time.Duration, error) {
	now := a.clock.Now()
	s := a.subject(key, now)
	if now.Before(s.nextRound) {
		return s.nextRound.Sub(now), nil
	}
	due, err := notices()
	if err != nil {
		return 0, err
	}
	s.nextRound = now.Add(roundPeriod)
	maps.DeleteFunc(s.told, func(_ hearing, last telling) bool { return now.Sub(last.at) >= repeatPeriod })
	for _, notice := range due {
		for _, wait := range notice.Waits {
			heard := hearing{notice.To.GetUID(), wait.Reason}
			if last, ok := s.told[heard]; ok && (last.message == wait.Message || now.Sub(last.at) < rewordPeriod) {
				continue
			}
			s.told[heard] = telling{now, wait.Message}
			kind := corev1.EventTypeWarning
			if wait.Routine {
				kind = corev1.EventTypeNormal
			}
			note := strings.ToValidUTF8(wait.Message[:min(len(wait.Message), maxNoteBytes)], "")
			a.events.Eventf(notice.To, cause, kind, wait.Reason, "Wait", "%s", note)
		}
	}
	return roundPeriod, nil
}

func (a *Announcer) subject(key client.ObjectKey, now time.Time) *subject {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.subjects[key] == nil {
		a.subjects[key] = &subject{nextRound: now.Add(Patience), told: map[hearing]telling{}}
	}
	return a.subjects[key]
}

// Forget says that a subject waits no more, or is gone.
func (a *Announcer) Forget(key client.ObjectKey) {
	a.mu.Lock()
	defer a.mu.Unlock()
	delete(a.subjects, key)
}
