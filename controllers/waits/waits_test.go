package waits

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	. "github.com/onsi/gomega"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/tools/events"
	clock "k8s.io/utils/clock/testing"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
)

func TestOf(t *testing.T) {
	for name, test := range map[string]struct{ reasons, want []string }{
		"all is well":                     {[]string{"", ""}, nil},
		"one routine wait stands for all": {[]string{"Starting", "Provisioning"}, []string{"Starting"}},
		"a trouble hides the routine":     {[]string{"Provisioning", "QuotaExceeded"}, []string{"QuotaExceeded"}},
		"each trouble once":               {[]string{"CodeMismatch", "CodeMismatch", "DiskFull"}, []string{"CodeMismatch", "DiskFull"}},
	} {
		volume, kinds := &v1alpha1.ECVolume{}, []string{"absent"}
		for i, reason := range test.reasons {
			condition := metav1.Condition{Type: fmt.Sprint(i), Status: metav1.ConditionFalse, Reason: reason}
			if reason == "" {
				condition.Status = []metav1.ConditionStatus{metav1.ConditionTrue, metav1.ConditionUnknown}[i]
			}
			volume.Status.Conditions, kinds = append(volume.Status.Conditions, condition), append(kinds, condition.Type)
		}
		var got []string
		for _, wait := range Of(volume, kinds...) {
			got = append(got, wait.Reason)
		}
		NewWithT(t).Expect(got).To(Equal(test.want), name)
	}
}

type rig struct {
	*WithT
	*Announcer
	now      *clock.FakePassiveClock
	recorder *events.FakeRecorder
}

func newRig(t *testing.T) *rig {
	r := &rig{WithT: NewWithT(t), now: clock.NewFakePassiveClock(time.Now()), recorder: events.NewFakeRecorder(100)}
	r.Announcer = NewAnnouncer(r.recorder, r.now)
	return r
}

// run announces a wait each second, and returns the Events.
func (r *rig) run(length time.Duration, pod types.UID, wait func() Wait) (told []string) {
	for range length / time.Second {
		again, err := r.Announce(client.ObjectKey{}, nil, func() ([]Notice, error) {
			return []Notice{{&corev1.Pod{ObjectMeta: metav1.ObjectMeta{UID: pod}}, []Wait{wait()}}}, nil
		})
		r.Expect(again, err).To(BeNumerically(">", 0))
		for len(r.recorder.Events) > 0 {
			told = append(told, <-r.recorder.Events)
		}
		r.now.SetTime(r.now.Now().Add(time.Second))
	}
	return told
}

func quota() Wait { return Wait{Reason: "QuotaExceeded", Message: "100% used"} }

func TestAWaitIsToldOnceItLastsAndThenSixTimesAnHour(t *testing.T) {
	r := newRig(t)
	r.Expect(r.run(Patience, "a", quota)).To(BeEmpty())
	r.Expect(r.run(time.Second, "a", quota)).To(ConsistOf("Warning QuotaExceeded 100% used"))
	r.Expect(r.run(time.Hour, "a", quota)).To(HaveLen(6))
	r.Forget(client.ObjectKey{})
	r.Expect(r.run(Patience, "a", quota)).To(BeEmpty())
	r.Expect(r.run(time.Second, "a", quota)).To(HaveLen(1))
}

func TestNewWordsDoNotFlood(t *testing.T) {
	r := newRig(t)
	r.Expect(r.run(time.Hour, "a", func() Wait { return Wait{Reason: "WaitingForShards", Message: r.now.Now().String()} })).To(HaveLen(30))
}

func TestANewPodOrReasonIsToldInTheNextRound(t *testing.T) {
	r := newRig(t)
	r.Expect(r.run(time.Minute, "a", quota)).To(HaveLen(1))
	r.Expect(r.run(roundPeriod, "b", quota)).To(HaveLen(1))
	r.Expect(r.run(roundPeriod, "b", func() Wait { return Wait{"Starting", "soon", true} })).To(ConsistOf("Normal Starting soon"))
}

func TestLongWordsFitAnEvent(t *testing.T) {
	r := newRig(t)
	told := r.run(time.Minute, "a", func() Wait { return Wait{Reason: "R", Message: strings.Repeat("€", 1000)} })
	r.Expect(told).To(ConsistOf(Satisfy(func(event string) bool { return len(event) <= 1024 && utf8.ValidString(event) })))
}

func TestAFailedRoundIsNotLost(t *testing.T) {
	r := newRig(t)
	r.run(Patience, "a", quota)
	r.Expect(r.Announce(client.ObjectKey{}, nil, func() ([]Notice, error) { return nil, errors.New("down") })).Error().To(MatchError("down"))
	r.Expect(r.run(time.Second, "a", quota)).To(HaveLen(1))
}
