//go:build root

package csi

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"golang.org/x/sys/unix"

	"github.com/ecvolume/ecvolume/internal/base/pki"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/internal/engine/volume"
	"github.com/ecvolume/ecvolume/internal/kube/csi/engine"
)

var _ = Describe("A mounted volume's snapshot", func() {
	const handle, capacity = "team/data", 320 << 20
	var (
		service     *node
		r           *rig
		dir, target string
		root        *os.File
	)
	publish := func(ctx context.Context, capability *spec.VolumeCapability) {
		staging := filepath.Join(dir, "staging")
		Expect(service.NodePublishVolume(ctx, &spec.NodePublishVolumeRequest{
			VolumeId: handle, StagingTargetPath: staging, TargetPath: target, VolumeCapability: capability, PublishContext: r.publishContext(),
		})).NotTo(BeNil())
		var err error
		root, err = os.Open(target)
		Expect(err).NotTo(HaveOccurred())
		DeferCleanup(func() error {
			_ = thaw(root)
			return errors.Join(root.Close(), service.unmount(target), service.unmount(staging))
		})
	}
	// startPlugin runs the freezer in a process of its own.
	startPlugin := func() (kill func()) {
		_ = os.Remove(engine.FreezerAddress(dir).Name)
		process := exec.Command(os.Args[0])
		process.Env, process.Stderr = append(os.Environ(), runAsFreezer+"="+dir), GinkgoWriter
		Expect(process.Start()).To(Succeed())
		kill = sync.OnceFunc(func() { _, _ = process.Process.Kill(), process.Wait() })
		DeferCleanup(kill)
		Eventually(engine.FreezerAddress(dir).Name).Should(BeAnExistingFile())
		return kill
	}
	take := func(ctx context.Context, name string) (err error) {
		for err = engine.ErrUnderWay; errors.Is(err, engine.ErrUnderWay); {
			_, err = r.remote.TakeSnapshot(ctx, name)
		}
		return err
	}
	frozen := func() bool {
		err := unix.IoctlSetInt(int(root.Fd()), freezeRequest, 0)
		if err == nil {
			Expect(thaw(root)).To(Succeed())
		}
		return errors.Is(err, unix.EBUSY)
	}
	// holdStill does an engine's part, up to where it would take the snapshot.
	holdStill := func() *net.UnixConn {
		plugin, err := net.DialUnix("unixpacket", nil, engine.FreezerAddress(dir))
		Expect(err).NotTo(HaveOccurred())
		Expect(plugin.Write([]byte(filepath.Base(string(r.socket()))))).Error().To(Succeed())
		for word := make([]byte, 1); engine.Word(word[0]) != engine.Still; {
			Expect(plugin.Read(word)).To(Equal(1))
		}
		Expect(frozen()).To(BeTrue())
		return plugin
	}
	contentsOf := func(ctx context.Context, name string) []byte {
		shards, err := shardset.Dial(r.client)
		Expect(err).NotTo(HaveOccurred())
		defer shards.Close()
		v, err := volume.Open(ctx, shards, volume.Options{ReadOnly: true})
		Expect(err).NotTo(HaveOccurred())
		defer func() { _ = v.Close(ctx) }()
		image, err := v.At(name)
		Expect(err).NotTo(HaveOccurred())
		ranges, err := image.Allocated(ctx, 0, capacity)
		Expect(err).NotTo(HaveOccurred())
		var contents []byte
		for _, mapped := range ranges {
			part := make([]byte, mapped.Length)
			Expect(image.Read(ctx, part, mapped.Offset)).To(Succeed())
			contents = append(contents, part...)
		}
		return contents
	}

	BeforeEach(func(ctx SpecContext) {
		dir = string(newKubeletDir())
		target, service = filepath.Join(dir, "pod"), newNode("node", kubeletDir(dir), dir)
		r = newRig(ctx, handle, dir, capacity)
	})

	DescribeTable("has the writes that were only cached, and none that came later", func(ctx SpecContext, capability *spec.VolumeCapability, file string) {
		publish(ctx, capability)
		startPlugin()
		out, err := os.OpenFile(filepath.Join(target, file), os.O_WRONLY|os.O_CREATE, 0o600)
		Expect(err).NotTo(HaveOccurred())
		defer func() { _ = out.Close() }()
		Expect(out.WriteString("before the snapshot")).Error().To(Succeed())
		Expect(take(ctx, "monday")).To(Succeed())
		Expect(out.WriteString("after the snapshot")).Error().To(Succeed())
		Expect(out.Sync()).To(Succeed())
		Expect(take(ctx, "monday")).To(Succeed())

		contents := contentsOf(ctx, "monday")
		Expect(bytes.Contains(contents, []byte("before the snapshot"))).To(BeTrue())
		Expect(bytes.Contains(contents, []byte("after the snapshot"))).To(BeFalse())
		if capability.GetMount().GetFsType() == ext4 {
			const incompatibleFeatures, needsRecovery = 1024 + 0x60, 0x4
			Expect(contents[incompatibleFeatures]&needsRecovery).To(BeZero(), "only a frozen ext4 needs no recovery")
		}
		for range 2 {
			Eventually(ctx, r.remote.DeleteSnapshot).WithArguments("monday").Should(HaveField("SnapshotBytes", BeNumerically(">=", 0)))
		}
	}, Entry("on ext4", mountCapability(ext4), "file"), Entry("on xfs", mountCapability(xfs), "file"), Entry("on a raw device", blockCapability(), ""))

	It("is refused without the volume's keys, or a node plugin", func(ctx SpecContext) {
		Expect(take(ctx, "monday")).To(MatchError(ContainSubstring("node plugin, which freezes")))
		authority, err := pki.NewAuthority(r.id.String(), time.Now())
		Expect(err).NotTo(HaveOccurred())
		stranger := engine.Remote{Address: r.remote.Address, VolumeID: r.remote.VolumeID}
		stranger.Keys, err = authority.Issue(pki.Client, time.Now())
		Expect(err).NotTo(HaveOccurred())
		Expect(stranger.DeleteSnapshot(ctx, "monday")).Error().To(MatchError(ContainSubstring("unknown authority")))
		stranger.Keys.CA = r.remote.Keys.CA
		Expect(stranger.DeleteSnapshot(ctx, "monday")).Error().To(MatchError(ContainSubstring("does not answer")))
	})

	It("leaves frozen what someone else froze", func(ctx SpecContext) {
		publish(ctx, mountCapability(ext4))
		startPlugin()
		Expect(unix.IoctlSetInt(int(root.Fd()), freezeRequest, 0)).To(Succeed())
		Expect(take(ctx, "monday")).To(Succeed())
		Expect(frozen()).To(BeTrue())
	})

	DescribeTable("leaves nothing frozen", func(ctx SpecContext, fsType string) {
		publish(ctx, mountCapability(fsType))

		By("if the node plugin dies just after the freeze")
		listener, err := net.ListenUnix("unixpacket", engine.FreezerAddress(dir))
		Expect(err).NotTo(HaveOccurred())
		taken := make(chan error, 1)
		go func() { taken <- take(ctx, "never") }()
		peer, err := listener.AcceptUnix()
		Expect(err).NotTo(HaveOccurred())
		Expect(peer.Read(make([]byte, engine.MaxMessage))).Error().To(Succeed())
		Expect(peer.WriteMsgUnix([]byte{byte(engine.Freezing)}, syscall.UnixRights(int(root.Fd())), nil)).Error().To(Succeed())
		Expect(unix.IoctlSetInt(int(root.Fd()), freezeRequest, 0)).To(Succeed())
		Expect(errors.Join(peer.Close(), listener.Close())).To(Succeed())
		Eventually(taken).Should(Receive(MatchError(ContainSubstring("node plugin ended"))))
		Expect(frozen()).To(BeFalse())

		By("if it dies at any other point")
		for i := range 10 {
			kill := startPlugin()
			go func() { taken <- take(ctx, fmt.Sprint(i)) }()
			time.Sleep(rand.N(40 * time.Millisecond))
			kill()
			Eventually(taken).Should(Receive())
			Expect(frozen()).To(BeFalse())
		}

		By("if both die")
		kill := startPlugin()
		plugin := holdStill()
		kill()
		Expect(plugin.Close()).To(Succeed())
		Expect(frozen()).To(BeTrue())
		freezer{service, GinkgoLogr}.thawLeftovers()
		marks := func() ([]string, error) { return filepath.Glob(filepath.Join(dir, frozenPrefix+"*")) }
		Eventually(marks).Should(BeEmpty())
		Expect(frozen()).To(BeFalse())

		By("if the engine dies")
		startPlugin()
		plugin = holdStill()
		r.killEngine()
		Expect(plugin.Close()).To(Succeed())
		Eventually(marks).Should(BeEmpty())
		Expect(unix.IoctlSetInt(int(root.Fd()), thawRequest, 0)).To(MatchError(unix.EINVAL))
	}, Entry(nil, ext4), Entry(nil, xfs))
})
