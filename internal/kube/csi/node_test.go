//go:build root

package csi

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"google.golang.org/grpc/codes"

	"github.com/ecvolume/ecvolume/internal/kube/csi/engine"
)

var _ = Describe("The node service", func() {
	const handle, capacity = "team/data", 320 << 20
	var (
		service              *node
		volume               *rig
		dir, staging, target string
	)
	publishAt := func(ctx context.Context, target string, capability *spec.VolumeCapability) error {
		_, err := service.NodePublishVolume(ctx, &spec.NodePublishVolumeRequest{
			VolumeId: handle, StagingTargetPath: staging, TargetPath: target, VolumeCapability: capability, PublishContext: volume.publishContext(),
		})
		return err
	}
	publish := func(ctx context.Context, fsType string, flags ...string) error {
		return publishAt(ctx, target, mountCapability(fsType, flags...))
	}
	unpublish := func(ctx context.Context) {
		for _, path := range []string{target, target + "2"} {
			Expect(service.NodeUnpublishVolume(ctx, &spec.NodeUnpublishVolumeRequest{VolumeId: handle, TargetPath: path})).NotTo(BeNil())
		}
	}
	unmount := func(ctx context.Context) {
		unpublish(ctx)
		Expect(service.NodeUnstageVolume(ctx, &spec.NodeUnstageVolumeRequest{VolumeId: handle, StagingTargetPath: staging})).NotTo(BeNil())
	}
	store := func() {
		Expect(os.WriteFile(filepath.Join(target, "file"), []byte("synced"), 0o600)).To(Succeed())
		Expect(run(context.Background(), "sync", "--file-system", target)).To(BeEmpty())
	}
	stored := func(target string) ([]byte, error) { return os.ReadFile(filepath.Join(target, "file")) }
	problems := func(ctx context.Context) ([]*spec.VolumeHealth_VolumeHealthEntry, error) {
		response, err := service.NodeGetVolumeHealth(ctx, &spec.NodeGetVolumeHealthRequest{VolumeId: handle, VolumePublishPath: target})
		return response.GetVolumeHealth().GetHealthStatuses(), err
	}
	totalBytes := func(ctx context.Context) (int64, error) {
		response, err := service.NodeGetVolumeStats(ctx, &spec.NodeGetVolumeStatsRequest{VolumeId: handle, VolumePath: target})
		if err != nil {
			return 0, err
		}
		return response.GetUsage()[0].GetTotal(), nil
	}
	device := func(ctx context.Context) string {
		state, err := volume.socket().Status(ctx)
		Expect(err).NotTo(HaveOccurred())
		return state.Device
	}

	BeforeEach(func(ctx SpecContext) {
		dir = shortTempDir()
		staging, target = filepath.Join(dir, "staging"), filepath.Join(dir, "pod")
		service = newNode("node", dir)
		// This runs once the engine has been killed, so it cannot wait for shards.
		DeferCleanup(func(ctx context.Context) {
			unmount(ctx)
			Expect(readMounts()).NotTo(ContainElement(HaveField("MountPoint", HavePrefix(dir))))
			Expect(filepath.Glob(filepath.Join(dir, "*.sock"))).To(BeEmpty())
		})
		volume = newRig(ctx, handle, dir, capacity)
	})

	DescribeTable("mounts afresh after a killed engine, while the dead mount is still there", func(ctx SpecContext, fsType string) {
		Expect(publish(ctx, fsType)).To(Succeed())
		store()
		Expect(problems(ctx)).To(BeEmpty())
		volume.killEngine()
		Expect(problems(ctx)).To(ConsistOf(HaveField("Reason", "EngineDown")))
		Expect(publishAt(ctx, target+"2", mountCapability(fsType))).To(failWith(codes.Unavailable, "does not answer"))

		volume.startEngine(ctx)
		Expect(problems(ctx)).To(ConsistOf(HaveField("Reason", "StaleMount")))
		Expect(publishAt(ctx, target+"2", mountCapability(fsType))).To(Succeed())
		Expect(stored(target + "2")).To(BeEquivalentTo("synced"))
	}, Entry(nil, ext4), Entry(nil, xfs))

	It("never formats a volume twice", func(ctx SpecContext) {
		Expect(publish(ctx, ext4)).To(Succeed())
		store()
		unmount(ctx)
		Expect(publish(ctx, xfs)).To(failWith(codes.FailedPrecondition, "holds ext4, not xfs"))

		By("wiping the signature, so that blkid finds nothing")
		Expect(run(ctx, "wipefs", "--all", "--quiet", device(ctx))).To(BeEmpty())
		volume.stopEngine()
		volume.startEngine(ctx)
		Expect(publish(ctx, ext4)).To(failWith(codes.FailedPrecondition, "never formatted again"))

		Expect(run(ctx, "sh", "-c", `printf '\123\357' | dd of="$0" bs=1 seek=1080 conv=fsync status=none`, device(ctx))).To(BeEmpty())
		Expect(publish(ctx, "")).To(Succeed())
		Expect(stored(target)).To(BeEquivalentTo("synced"))
	})

	It("does not format a volume that was used raw", func(ctx SpecContext) {
		raw := mountCapability("")
		raw.AccessType = &spec.VolumeCapability_Block{Block: &spec.VolumeCapability_BlockVolume{}}
		Expect(publishAt(ctx, target, raw)).To(Succeed())
		Expect(totalBytes(ctx)).To(BeEquivalentTo(capacity))
		unmount(ctx)
		Expect(publish(ctx, ext4)).To(failWith(codes.FailedPrecondition, "never formatted again"))
	})

	It("formats again what an interrupted format left", func(ctx SpecContext) {
		Expect(run(ctx, "mkfs.ext4", "-q", device(ctx))).To(BeEmpty())
		Expect(publish(ctx, xfs)).To(Succeed())
	})

	It("passes a mount option as text", func(ctx SpecContext) {
		marker := filepath.Join(dir, "marker")
		Expect(publish(ctx, ext4, "noatime; touch "+marker)).To(failWith(codes.Internal, "mount failed"))
		Expect(marker).NotTo(BeAnExistingFile())
	})

	DescribeTable("grows the file system with the volume", func(ctx SpecContext, fsType string) {
		Expect(publish(ctx, fsType)).To(Succeed())
		store()
		volume.configure(func(config *engine.Config) { config.Capacity = 2 * capacity })
		Eventually(ctx, volume.socket().Status).Should(HaveField("Capacity", BeEquivalentTo(2*capacity)))
		_, err := service.NodeExpandVolume(ctx, &spec.NodeExpandVolumeRequest{
			VolumeId: handle, VolumePath: target, StagingTargetPath: staging, CapacityRange: &spec.CapacityRange{RequiredBytes: 2 * capacity},
		})
		if fsType == ext4 && !canGrowMountedExt4() {
			Expect(err).To(failWith(codes.FailedPrecondition, "CAP_SYS_RESOURCE"))
			unmount(ctx)
			err = publish(ctx, fsType)
		}
		Expect(err).NotTo(HaveOccurred())
		Expect(totalBytes(ctx)).To(BeNumerically(">", capacity*3/2))
		Expect(stored(target)).To(BeEquivalentTo("synced"))
	}, Entry(nil, ext4), Entry(nil, xfs))

	It("reports missing shards, and carries on when they have addresses again", func(ctx SpecContext) {
		Expect(publish(ctx, ext4)).To(Succeed())
		addresses := slices.Clone(volume.config.Shards)
		volume.servers[0].Stop()
		store()
		Eventually(ctx, problems).Should(ConsistOf(HaveField("Status", spec.VolumeHealthErrorType_DEGRADED)))

		volume.configure(func(config *engine.Config) { config.Shards[1] = "" })
		stop, done := make(chan struct{}), make(chan error, 1)
		go func() {
			for {
				if _, err := run(ctx, "dd", "if=/dev/zero", "of="+filepath.Join(target, "busy"), "count=1", "conv=fsync"); err != nil {
					done <- err
					return
				}
				select {
				case <-stop:
					done <- nil
					return
				case <-time.After(50 * time.Millisecond):
				}
			}
		}()
		Eventually(ctx, problems).Should(ConsistOf(HaveField("Reason", "WaitingForShards")))
		close(stop)
		volume.configure(func(config *engine.Config) { config.Shards = addresses })
		Eventually(done).Should(Receive(Succeed()))
	})

	It("lets a stopping engine go once its pods have gone", func(ctx SpecContext) {
		Expect(publish(ctx, ext4)).To(Succeed())
		Expect(volume.engine.Process.Signal(syscall.SIGTERM)).To(Succeed())
		Eventually(ctx, volume.socket().Status).Should(HaveField("Stopping", true))
		Expect(os.WriteFile(filepath.Join(target, "file"), []byte("not synced"), 0o600)).To(Succeed())
		unpublish(ctx)
		Expect(publish(ctx, ext4)).To(failWith(codes.Unavailable, "stopping"))
		Eventually(volume.exited).Should(Receive(Succeed()))

		volume.startEngine(ctx)
		Expect(publish(ctx, ext4)).To(Succeed())
		Expect(stored(target)).To(BeEquivalentTo("not synced"))
	})

	It("ends an engine that a later one has fenced, and keeps none of its writes", func(ctx SpecContext) {
		Expect(publish(ctx, ext4)).To(Succeed())
		store()
		fenced := volume.exited
		volume.startEngine(ctx)
		_, err := run(ctx, "dd", "if=/dev/zero", "of="+filepath.Join(target, "file"), "count=1", "conv=fsync")
		Expect(err).To(HaveOccurred())
		Eventually(fenced).Should(Receive(HaveOccurred()))
		Expect(publish(ctx, ext4)).To(Succeed())
		Expect(stored(target)).To(BeEquivalentTo("synced"))
	})
})
