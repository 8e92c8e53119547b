//go:build root

package csi

import (
	"context"
	"crypto/rand"
	"flag"
	mathrand "math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/internal/engine/volume"
	"github.com/ecvolume/ecvolume/internal/kube/csi/engine"
)

var kills = flag.Int("kills", 15, "how many engines are killed under fio")

var _ = Describe("A mount", func() {
	const handle, capacity = "team/data", 128 << 20
	var (
		service     *node
		r           *rig
		dir, target string
	)
	publish := func(ctx context.Context, capability *spec.VolumeCapability) {
		Expect(service.NodePublishVolume(ctx, &spec.NodePublishVolumeRequest{
			VolumeId: handle, StagingTargetPath: dir + "/staging", TargetPath: target, VolumeCapability: capability, PublishContext: r.publishContext(),
		})).NotTo(BeNil())
	}
	unmount := func() {
		Expect(service.unmount(target)).To(Succeed())
		Expect(service.unmount(dir + "/staging")).To(Succeed())
	}
	// writeUnflushed returns what the raw disk now begins with.
	writeUnflushed := func(ctx context.Context) string {
		text := rand.Text()
		Expect(run(ctx, "sh", "-c", `printf %s "$0" | dd of="$1" bs=4k oflag=direct conv=sync status=none`, text, target)).To(BeEmpty())
		return text
	}
	readDirectly := func(ctx context.Context) (string, error) {
		page, err := run(ctx, "dd", "if="+target, "bs=4k", "count=1", "iflag=direct", "status=none")
		return string(page), err
	}
	open := func(ctx context.Context, options volume.Options) *volume.Volume {
		shards, err := shardset.Dial(r.client)
		Expect(err).NotTo(HaveOccurred())
		DeferCleanup(shards.Close)
		v, err := volume.Open(ctx, shards, options)
		Expect(err).NotTo(HaveOccurred())
		return v
	}
	hideShards := func(ctx context.Context, count int) (restore func()) {
		addresses := slices.Clone(r.config.Shards)
		r.configure(func(config *engine.Config) { config.Shards = slices.Concat(make([]string, count), addresses[count:]) })
		Eventually(ctx, func() (engine.Status, error) { writeUnflushed(ctx); return r.socket().Status(ctx) }).
			WithPolling(500 * time.Millisecond).Should(HaveField("WaitingFor", volume.WaitShards))
		return func() { r.configure(func(config *engine.Config) { config.Shards = addresses }) }
	}

	BeforeEach(func(ctx SpecContext) {
		dir = string(newKubeletDir())
		target, service = filepath.Join(dir, "pod"), newNode("node", kubeletDir(dir), dir)
		DeferCleanup(unmount)
		r = newRig(ctx, handle, dir, capacity)
	})

	It("only pauses while its engine is killed again and again under fio", func(ctx SpecContext) {
		publish(ctx, mountCapability(ext4))
		state, err := r.socket().Status(ctx)
		Expect(err).NotTo(HaveOccurred())
		stop, verified := make(chan struct{}), make(chan error, 1)
		go func() {
			var err error
			for err == nil {
				select {
				case <-stop:
					verified <- nil
					return
				default:
				}
				// Direct I/O with no flush, so that only the engine has what is read back.
				_, err = run(ctx, "fio", "--name=verify", "--directory="+target, "--size=24m", "--numjobs=2", "--rw=randwrite", "--bsrange=4k-256k",
					"--direct=1", "--ioengine=libaio", "--iodepth=16", "--verify=crc32c", "--verify_backlog=64", "--verify_fatal=1",
					"--verify_state_save=0", "--randrepeat=0")
			}
			verified <- err
		}()
		var pauses []time.Duration
		for i := range *kills {
			time.Sleep(mathrand.N(400 * time.Millisecond))
			start := time.Now()
			r.signalKeptEngine([]syscall.Signal{syscall.SIGTERM, syscall.SIGKILL}[min(i, 1)])
			Expect(run(ctx, "dd", "if="+state.Device, "of=/dev/null", "bs=4k", "count=1", "iflag=direct", "status=none")).To(BeEmpty())
			pauses = append(pauses, time.Since(start))
			Expect(verified).NotTo(Receive())
		}
		close(stop)
		Eventually(verified).Should(Receive(Succeed()))
		slices.Sort(pauses)
		AddReportEntry("median and longest pause", []time.Duration{pauses[len(pauses)/2], pauses[len(pauses)-1]})
		unmount()
		Expect(run(ctx, "e2fsck", "-fn", state.Device)).Error().NotTo(HaveOccurred())
		r.stopEngine()
	})

	It("keeps a write that no shard has yet through its engine's death", func(ctx SpecContext) {
		publish(ctx, blockCapability())
		restore := hideShards(ctx, 2)
		want := writeUnflushed(ctx)
		r.signalKeptEngine(syscall.SIGKILL)
		Eventually(ctx, func() error { _, err := r.socket().Status(ctx); return err }).Should(MatchError(ContainSubstring("being opened")))
		r.signalKeptEngine(syscall.SIGKILL)
		restore()
		Expect(readDirectly(ctx)).To(HavePrefix(want))

		By("and stores it even if the disk is let go before the next engine has begun")
		restore = hideShards(ctx, 2)
		want = writeUnflushed(ctx)
		r.signalKeptEngine(syscall.SIGKILL)
		unmount()
		Expect(r.engine.Process.Signal(syscall.SIGTERM)).To(Succeed())
		Consistently(r.exited).WithTimeout(time.Second).ShouldNot(Receive())
		restore()
		Eventually(r.exited).Should(Receive(Succeed()))
		v, got := open(ctx, volume.Options{ReadOnly: true}), make([]byte, len(want))
		Expect(v.Read(ctx, got, 0)).To(Succeed())
		Expect(got).To(BeEquivalentTo(want))
		Expect(v.Close(ctx)).To(Succeed())
	})

	It("fails, and changes nothing, if another writer has had the volume between two engines", func(ctx SpecContext) {
		publish(ctx, blockCapability())
		// The kubelet holds it too. A loop device that has been freed reads as empty.
		user, err := os.Open(target)
		Expect(err).NotTo(HaveOccurred())
		defer func() { _ = user.Close() }()
		writeUnflushed(ctx)
		r.signalKeptEngine(syscall.SIGSTOP)
		stranger := open(ctx, volume.Options{})
		Expect(stranger.Write(ctx, []byte("stranger"), 0)).To(Succeed())
		Expect(stranger.Flush(ctx)).To(Succeed())
		r.signalKeptEngine(syscall.SIGKILL)
		Eventually(r.exited).Should(Receive(HaveOccurred()))
		Expect(readDirectly(ctx)).Error().To(HaveOccurred())
		got := make([]byte, len("stranger"))
		Expect(stranger.Read(ctx, got, 0)).To(Succeed())
		Expect(got).To(BeEquivalentTo("stranger"))
		Expect(stranger.Close(ctx)).To(Succeed())
	})

	It("fails what waits once it is given a deadline, also while no engine has the volume open", func(ctx SpecContext) {
		publish(ctx, blockCapability())
		hideShards(ctx, 2)
		r.signalKeptEngine(syscall.SIGKILL)
		read := make(chan error, 1)
		go func() { _, err := readDirectly(ctx); read <- err }()
		Consistently(read).WithTimeout(time.Second).ShouldNot(Receive())
		r.configure(func(config *engine.Config) { config.Limits.Deadline = time.Second })
		Eventually(read).Should(Receive(HaveOccurred()))
		Eventually(r.exited).Should(Receive(HaveOccurred()))
	})

	DescribeTable("gives back the space of deleted files, unless told not to", func(ctx SpecContext, fsType string) {
		r.configure(func(config *engine.Config) { config.Capacity = minXFSCapacity })
		Eventually(ctx, r.socket().Status).Should(HaveField("Capacity", BeEquivalentTo(minXFSCapacity)))
		publish(ctx, mountCapability(fsType))
		const size = 64 << 20
		for _, name := range []string{"kept", "deleted"} {
			Expect(os.WriteFile(filepath.Join(target, name), slices.Repeat([]byte(name[:1]), size), 0o600)).To(Succeed())
		}
		live := func() int64 {
			Expect(run(ctx, "sync", "--file-system", target)).To(BeEmpty())
			v := open(ctx, volume.Options{ReadOnly: true})
			defer func() { _ = v.Close(ctx) }()
			return v.Stats().LiveBytes
		}
		before := live()
		Expect(os.Remove(filepath.Join(target, "deleted"))).To(Succeed())
		trimming, stop := context.WithCancel(ctx)
		stopped := make(chan struct{})
		go func() {
			defer close(stopped)
			newTrimmer(service, GinkgoLogr).run(trimming, 20*time.Millisecond)
		}()
		defer func() { stop(); <-stopped }()
		Consistently(live).WithTimeout(time.Second).WithPolling(300 * time.Millisecond).Should(BeNumerically(">=", before))

		r.configure(func(config *engine.Config) { config.TrimInterval = 200 * time.Millisecond })
		Eventually(live).WithPolling(300 * time.Millisecond).Should(BeNumerically("<", before-size*9/10))
		Expect(run(ctx, "sh", "-c", `dd if="$0" bs=1M iflag=direct status=none | tr -d k | wc -c`, filepath.Join(target, "kept"))).To(BeEquivalentTo("0\n"))
	}, Entry(nil, ext4), Entry(nil, xfs))
})
