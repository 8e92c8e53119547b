//go:build root

package keeper

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	. "github.com/onsi/gomega"

	"github.com/ecvolume/ecvolume/internal/kube/csi/engine"
	"github.com/ecvolume/ecvolume/internal/kube/csi/orders"
)

func TestADiskIsOfferedOnlyOnceItWouldOutlastItsKeeper(t *testing.T) {
	r := newRig(t)
	r.startHolder()
	r.Eventually(func() ([]string, error) { return filepath.Glob(filepath.Join(r.dir, holdersDir, "*")) }).Should(HaveLen(1))
	keeper, d := r.startKeeper(), r.newDisk()
	keeper.attach(d)
	keeper.kill()
	r.startKeeper()
	r.Expect(d.exchange("served")).To(HavePrefix("\x00"))
}

// The operator gives both orders when the shards move while an engine stops.
func TestAnOrderToRunDoesNotUndoOneToStop(t *testing.T) {
	r := newRig(t)
	keeper, d := r.startKeeper(), r.newDisk()
	sealed, err := d.spec.Seal(d.id, keeper.report().Key)
	r.Expect(err).NotTo(HaveOccurred())
	keeper.order(orders.Orders{Run: []orders.Sealed{sealed}, Stop: []orders.EngineID{d.id}})
	r.Consistently(keeper.report, 300*time.Millisecond).Should(HaveField("Engines", BeEmpty()))
}

// A keeper that was killed in such a wait would stay for ever, with the connection and the term's lock.
func TestAKeeperNeverWaitsOnItsOwnDisk(t *testing.T) {
	r := newRig(t)
	keeper, d := r.startKeeper(), r.newDisk()
	d.spec.Config = engine.Config{Shards: make([]string, 3)}.String() // so that the volume never opens
	sealed, err := d.spec.Seal(d.id, keeper.report().Key)
	r.Expect(err).NotTo(HaveOccurred())
	keeper.order(orders.Orders{Run: []orders.Sealed{sealed}})
	waitOnFUSE, own := ContainElement(MatchRegexp("^fuse_(get|file|simple)|request_wait_answer")), fmt.Sprint(keeper.Pid)
	r.Eventually(func() (waits []string) {
		for _, child := range ofThreads(own, "children") {
			waits = append(waits, ofThreads(child, "wchan")...)
		}
		return waits
	}).Should(waitOnFUSE)
	r.Expect(ofThreads(own, "wchan")).NotTo(waitOnFUSE)
}

// ofThreads returns the words in a file that each thread of a process has.
func ofThreads(pid, file string) (words []string) {
	paths, _ := filepath.Glob(filepath.Join("/proc", pid, "task", "*", file))
	for _, path := range paths {
		text, _ := os.ReadFile(path)
		words = append(words, strings.Fields(string(text))...)
	}
	return words
}
