package decide

import (
	"time"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
)

const (
	// newsHold is how long an engine must be silent, or free of waits, before the status says so. So I/O that stalls
	// again and again is one wait, and a lost answer is none.
	newsHold = 10 * time.Second
	// wordsHold is how long the words for a wait stand. An engine's change from one try to the next.
	wordsHold = 30 * time.Second
)

// EngineNews is what is known of a mounted volume's engine. The zero value is nothing yet.
type EngineNews struct {
	// Status is that of the condition Responsive, and Wait is set when it is false.
	Status metav1.ConditionStatus
	Wait   Obstacle
}

// An EngineListener turns an engine's answers into news that does not flap. The zero value has heard nothing.
type EngineListener struct {
	News EngineNews
	// changed is when News last did. silentSince and calmSince begin the present run of failures to ask, and of
	// answers without a wait; each is zero outside one.
	changed, silentSince, calmSince time.Time
}

// Hear takes an answer, which is the zero Obstacle if nothing waits.
func (l *EngineListener) Hear(now time.Time, wait Obstacle) {
	l.silentSince = time.Time{}
	waiting, age := l.News.Status == metav1.ConditionFalse, now.Sub(l.changed)
	if wait.Reason == "" {
		if hasLasted(&l.calmSince, now) || !waiting {
			l.tell(now, EngineNews{Status: metav1.ConditionTrue})
		}
		return
	}
	l.calmSince = time.Time{}
	if !waiting || age >= wordsHold || age >= newsHold && wait.Reason != l.News.Wait.Reason {
		l.tell(now, EngineNews{metav1.ConditionFalse, wait})
	}
}

// Miss takes a failure to ask.
func (l *EngineListener) Miss(now time.Time) {
	if hasLasted(&l.silentSince, now) {
		l.tell(now, EngineNews{Status: metav1.ConditionUnknown})
	}
}

// hasLasted begins or continues a run, and reports whether it is newsHold old.
func hasLasted(since *time.Time, now time.Time) bool {
	if since.IsZero() {
		*since = now
	}
	return now.Sub(*since) >= newsHold
}

func (l *EngineListener) tell(now time.Time, news EngineNews) {
	if news != l.News {
		l.News, l.changed = news, now
	}
}

// Report writes the news into a status. With none yet, as after a restart of the operator, what is there stays.
func (n EngineNews) Report(status *v1alpha1.ECVolumeStatus) {
	switch n.Status {
	case metav1.ConditionTrue, metav1.ConditionFalse:
		SetCondition(status, v1alpha1.ConditionResponsive, n.Wait, "The engine reports no I/O that waits.")
	case metav1.ConditionUnknown:
		meta.SetStatusCondition(&status.Conditions, metav1.Condition{
			Type: v1alpha1.ConditionResponsive, Status: n.Status, Reason: "EngineNotHeard", ObservedGeneration: status.ObservedGeneration,
			Message: "The operator cannot ask the engine. Its node may be down, it may be of an older release, " +
				"or a NetworkPolicy may block its metrics port.",
		})
	}
}
