//go:build vm

package vm

import (
	"math/rand/v2"
	"os/exec"
	"syscall"
	"testing"
	"time"

	. "github.com/onsi/gomega"
)

// This kernel never sends a request twice, whatever a server asks.
func TestEngineKills(t *testing.T) {
	const kills = 20
	g := newGuest(t)
	v := newVolume(g, 256*mebibyte)
	fio := g.start(writerCgroup, exec.Command("sh", "-ec", `while [ ! -e /run/stop ]; do
		fio --name=verify --directory="$0" --size=8m --rw=randwrite --bsrange=4k-256k --direct=1 --ioengine=libaio --iodepth=16 \
			--verify=crc32c --verify_backlog=32 --verify_fatal=1 --verify_state_save=0 --randrepeat=0 --output=/dev/null
	done`, podDir))
	for range kills {
		time.Sleep(rand.N(2 * time.Second))
		pid := v.enginePID()
		g.Expect(syscall.Kill(pid, syscall.SIGKILL)).To(Succeed())
		g.Eventually(syscall.Kill).WithArguments(pid, syscall.Signal(0)).Should(MatchError(syscall.ESRCH))
		g.Eventually(v.socket().Status).WithArguments(t.Context()).Should(HaveField("Stopping", false))
		g.Expect(fio.exited).NotTo(Receive())
	}
	g.write("/run/stop", "")
	g.Eventually(fio.exited).Should(Receive(Succeed()))
	v.unmount()
}

func TestShardsGone(t *testing.T) {
	g := newGuest(t)
	v := newVolume(g, 256*mebibyte)
	g.run("dd", "if=/dev/urandom", "of="+podDir+"/file", "bs=1M", "count=4", "conv=fsync")
	for _, shard := range v.shards {
		g.Expect(shard.Process.Kill()).To(Succeed())
	}
	writer := g.start(writerCgroup, exec.Command("dd", "if=/dev/zero", "of="+podDir+"/file", "bs=1M", "count=64", "conv=fsync"))
	g.Consistently(writer.exited, 10*time.Second).ShouldNot(Receive())

	// As in a shutdown, it is asked to stop.
	g.Expect(v.engine.Process.Signal(syscall.SIGTERM)).To(Succeed())
	g.Eventually(writer.exited).Should(Receive(HaveOccurred()))
	g.Eventually(v.engine.exited).Should(Receive())
	v.kubelet.unmount()
	g.run("sync")
}
