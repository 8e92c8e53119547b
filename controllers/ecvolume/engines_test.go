package ecvolume

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/util/workqueue"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/ecvolume/ecvolume/controllers/ecvolume/decide"
	"github.com/ecvolume/ecvolume/internal/kube/csi/engine"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

type countingQueue struct {
	workqueue.TypedRateLimitingInterface[reconcile.Request]
	add func()
}

func (q countingQueue) Add(reconcile.Request) { q.add() }

func TestAThousandEnginesCostBoundedWorkAndOneWakeEach(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const volumes, seconds = 1000, 120
		var (
			mu                           sync.Mutex
			asked, open, mostOpen, wakes int
		)
		locked := func(do func()) { mu.Lock(); defer mu.Unlock(); do() }
		w := newEngineWatcher()
		w.askWait = func(ctx context.Context, address string, _ shardserver.VolumeID) (engine.Wait, error) {
			locked(func() { asked, open, mostOpen = asked+1, open+1, max(mostOpen, open+1) })
			defer locked(func() { open-- })
			if address == "silent" {
				<-ctx.Done()
			}
			return engine.Wait{}, ctx.Err()
		}
		if err := w.Start(t.Context(), countingQueue{add: func() { locked(func() { wakes++ }) }}); err != nil {
			t.Fatal(err)
		}
		status := func(i int) metav1.ConditionStatus {
			heard := w.ask(types.NamespacedName{Name: fmt.Sprint(i)}, engineTarget{address: []string{"idle", "silent"}[i%2]})
			return cmp.Or(heard.news.Load(), &decide.EngineNews{}).Status
		}
		for i := range volumes {
			status(i)
		}
		time.Sleep(seconds * time.Second)
		for i := range volumes {
			if got, want := status(i), []metav1.ConditionStatus{metav1.ConditionTrue, metav1.ConditionUnknown}[i%2]; got != want {
				t.Fatalf("volume %d is %q, want %q", i, got, want)
			}
			w.forget(types.NamespacedName{Name: fmt.Sprint(i)})
		}
		locked(func() {
			if asked > seconds*engineRate+1 || mostOpen > 3*engineRate+1 || wakes != volumes {
				t.Errorf("%d questions, %d at once, and %d wakes", asked, mostOpen, wakes)
			}
		})
		synctest.Wait()
		before := asked
		if time.Sleep(time.Minute); asked != before {
			t.Errorf("forgotten engines were asked %d more times", asked-before)
		}
	})
}
