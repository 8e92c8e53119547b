//go:build root

package keeper

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	. "github.com/onsi/gomega"

	"github.com/ecvolume/ecvolume/internal/kube/csi/engine"
	"github.com/ecvolume/ecvolume/internal/kube/csi/orders"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

func TestADiskOutlastsEveryChangeOfPods(t *testing.T) {
	r := newRig(t)
	holder, keeper, d := r.startHolder(), r.startKeeper(), r.newDisk()
	keeper.attach(d)
	last := "\x00"
	after := func(event string) {
		t.Helper()
		r.Expect(d.exchange(event)).To(HavePrefix(last), "after %s", event)
		r.Expect(keeper.report().Engines).To(ConsistOf(And(HaveField("Ready", true), HaveField("Ended", ""))), "after %s", event)
		last = event
	}
	// Nothing else holds the loop device, so this also shows that the holders do.
	r.awaitHolders(d, 2)
	after("attaching")

	keeper.kill()
	keeper = r.startKeeper()
	after("a killed keeper")

	holder.kill()
	old := keeper
	keeper = r.startKeeper()
	r.Eventually(old.report).Should(BeZero())
	after("an upgrade")

	keeper.kill()
	keeper = old
	r.Eventually(keeper.report).ShouldNot(BeZero())
	after("an upgrade that died")

	keeper.terminate()
	r.Consistently(keeper.ended, 2*lastToLeave).ShouldNot(BeClosed())
	after("a stop with nobody to hold the disk")
	holder = r.startHolder()
	r.Eventually(keeper.ended).Should(BeClosed())
	holder.terminate()
	r.Consistently(holder.ended, time.Second).ShouldNot(BeClosed())
	keeper = r.startKeeper()
	r.Eventually(holder.ended).Should(BeClosed())
	after("the replacement of both")

	r.startHolder()
	r.awaitHolders(d, 2)
	keeper.order(orders.Orders{Stop: []orders.EngineID{d.id}})
	r.Eventually(keeper.report).Should(HaveField("Engines", BeEmpty()))
	r.awaitHolders(d, 0)
	r.Expect(filepath.Glob(filepath.Join(r.dir, "[md]*", "*"))).To(BeEmpty(), "keys or disks are left")
	r.Expect(engine.Sockets(r.dir)).To(BeEmpty())
	d.spec.Generation++
	keeper.attach(d)
	after("a detach")
}

func TestADiskThatLostAllItsHoldersFailsAndIsNotStartedAgain(t *testing.T) {
	r := newRig(t)
	holder, keeper, d := r.startHolder(), r.startKeeper(), r.newDisk()
	keeper.attach(d)
	d.use()
	r.awaitHolders(d, 2)
	keeper.kill()
	holder.kill()
	r.Expect(d.exchange("lost")).Error().To(HaveOccurred())
	keeper = r.startKeeper()
	r.Eventually(keeper.report).Should(HaveField("Engines", ConsistOf(HaveField("Ended", errLost.Error()))))
	r.Expect(engine.Sockets(r.dir)).To(BeEmpty())
}

func TestADeadlineHoldsWithNoKeeper(t *testing.T) {
	r := newRig(t)
	r.startHolder()
	keeper, d := r.startKeeper(), r.newDisk()
	d.spec.Config = strings.Replace(d.spec.Config, "{", `{"limits":{"deadline":5000000000},`, 1)
	keeper.attach(d)
	d.use()
	r.awaitHolders(d, 2)
	keeper.kill()
	r.Expect(d.exchange("waits")).Error().To(HaveOccurred())
	r.Eventually(r.startKeeper().report).Should(HaveField("Engines", ConsistOf(HaveField("Ended", ContainSubstring("deadline")))))
}

func TestAnAbandonedDiskFailsAtOnceAndAlone(t *testing.T) {
	r := newRig(t)
	r.startHolder()
	keeper, d, other := r.startKeeper(), r.newDisk(), r.newDisk()
	keeper.attach(d, other)
	d.use()
	r.awaitHolders(d, 2)

	stale := orders.Orders{Term: keeper.report().Term - 1, Abandon: []orders.EngineID{other.id}}
	r.Expect(replaceFile(filepath.Join(keeper.files, "orders"), []byte(orders.Encode(stale)))).To(Succeed())
	r.Consistently(keeper.report, time.Second).Should(HaveField("Engines", HaveLen(2)), "orders for another term count")

	keeper.order(orders.Orders{Abandon: []orders.EngineID{d.id}})
	r.Eventually(keeper.report).Should(HaveField("Engines", ConsistOf(HaveField("ID", other.id))))
	r.Expect(d.exchange("abandoned")).Error().To(HaveOccurred())
	r.Expect(other.exchange("fine")).Error().NotTo(HaveOccurred())
}

func TestEachEngineIsReachedThroughItsKeeper(t *testing.T) {
	r := newRig(t)
	keeper, d, other := r.startKeeper(), r.newDisk(), r.newDisk()
	keeper.attach(d, other)
	r.Expect(d.exchange("one page")).Error().NotTo(HaveOccurred())

	request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+keeper.ip+":7421/metrics", nil)
	r.Expect(err).NotTo(HaveOccurred())
	response, err := new(http.Transport).RoundTrip(request)
	r.Expect(err).NotTo(HaveOccurred())
	defer func() { _ = response.Body.Close() }()
	written := func(d *disk, bytes int) OmegaMatcher {
		return ContainSubstring(`ecvolume_engine_written_bytes_total{namespace="team",volume="%s"} %d`, d.id, bytes)
	}
	r.Expect(io.ReadAll(response.Body)).To(And(written(d, 4096), written(other, 0)))

	id, err := shardserver.ParseVolumeID(other.spec.VolumeID)
	r.Expect(err).NotTo(HaveOccurred())
	r.Expect(engine.AskWait(t.Context(), keeper.ip+":7421", id)).To(HaveField("VolumeID", other.spec.VolumeID))
	r.Expect(engine.AskWait(t.Context(), keeper.ip+":7421", shardserver.NewVolumeID())).Error().To(HaveOccurred())

	remote := engine.Remote{Address: keeper.ip + ":7422", VolumeID: d.spec.VolumeID, Keys: d.spec.Keys}
	r.Expect(remote.DeleteSnapshot(t.Context(), "none")).Error().NotTo(HaveOccurred())
	remote.VolumeID, remote.Keys.CA = other.spec.VolumeID, other.spec.Keys.CA
	r.Expect(remote.DeleteSnapshot(t.Context(), "none")).Error().To(HaveOccurred(), "one volume's keys open another")
}

// BenchmarkIdleEngines gives the memory that each of 50 volumes adds to a node, once it has been written and left alone.
func BenchmarkIdleEngines(b *testing.B) {
	const count = 50
	r := newRig(b)
	r.startHolder()
	keeper := r.startKeeper()
	before := memoryOf(r.dir)
	for range count {
		d := r.newDisk()
		keeper.attach(d)
		r.Expect(exec.CommandContext(b.Context(), "dd", "if=/dev/urandom", "of="+d.Device, "bs=1M", "count=32", "conv=fsync").Run()).To(Succeed())
	}
	for b.Loop() {
		time.Sleep(30 * time.Second)
	}
	b.ReportMetric(float64(memoryOf(r.dir)-before)/count/1024, "MiB/volume")
}

// memoryOf sums the proportional set sizes of the node's processes, in KiB.
func memoryOf(dir string) (total int) {
	processes, _ := filepath.Glob("/proc/[0-9]*")
	for _, process := range processes {
		environment, _ := os.ReadFile(process + "/environ")
		rollup, _ := os.ReadFile(process + "/smaps_rollup")
		if _, rest, found := strings.Cut(string(rollup), "\nPss:"); found && strings.Contains(string(environment), runAsCommand+"="+dir) {
			var size int
			_, _ = fmt.Sscan(rest, &size)
			total += size
		}
	}
	return total
}
