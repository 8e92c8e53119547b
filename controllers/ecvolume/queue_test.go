package ecvolume

import (
	"fmt"
	"testing"
	"time"

	. "github.com/onsi/gomega"
	"k8s.io/apimachinery/pkg/types"
)

func TestQueueServesTheMostEndangeredFirst(t *testing.T) {
	g := NewWithT(t)
	q, now := newQueue(1), time.Now()
	key := func(name string) types.NamespacedName { return types.NamespacedName{Name: name} }
	take := func(name string, running ...string) (bool, error) {
		return q.take(key(name), now, func() (map[types.NamespacedName]bool, error) {
			jobs := map[types.NamespacedName]bool{}
			for _, name := range running {
				jobs[key(name)] = true
			}
			return jobs, nil
		})
	}
	q.wait(key("early"), 1, now)
	q.wait(key("late"), 1, now.Add(time.Second))
	q.wait(key("endangered"), 0, now.Add(2*time.Second))

	g.Expect(take("endangered", "other")).To(BeFalse(), "a Job from before a restart counts")
	g.Expect(take("early")).To(BeFalse())
	g.Expect(take("endangered")).To(BeTrue())
	g.Expect(take("early")).To(BeFalse(), "a Job counts before the cache shows it")
	q.leave(key("endangered"))
	g.Expect(take("late")).To(BeFalse())
	g.Expect(take("early")).To(BeTrue())
	now = now.Add(2 * grantLifetime)
	g.Expect(take("late")).To(BeTrue(), "a turn that was not used lapses")
}

func TestOneNamespaceCannotTakeEveryTurn(t *testing.T) {
	g, q := NewWithT(t), newQueue(3)
	jobs := func(namespaces ...string) map[types.NamespacedName]bool {
		running := map[types.NamespacedName]bool{}
		for i, namespace := range namespaces {
			running[types.NamespacedName{Namespace: namespace, Name: fmt.Sprint(i)}] = true
		}
		return running
	}
	g.Expect(q.hasRoom("a", jobs("a"))).To(BeTrue())
	g.Expect(q.hasRoom("a", jobs("a", "a"))).To(BeFalse())
	g.Expect(q.hasRoom("b", jobs("a", "a", "a", "a"))).To(BeTrue())
	g.Expect(q.hasRoom("c", jobs("a", "a", "b"))).To(BeFalse())
}
