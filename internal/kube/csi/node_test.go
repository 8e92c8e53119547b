//go:build root

package csi

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc/codes"

	"github.com/ecvolume/ecvolume/internal/kube/csi/engine"
)

func blockCapability() *spec.VolumeCapability {
	capability := mountCapability("")
	capability.AccessType = &spec.VolumeCapability_Block{Block: &spec.VolumeCapability_BlockVolume{}}
	return capability
}

// remounted returns a directory in dir that is a mount with this propagation.
func remounted(dir string, propagation uintptr) string {
	path := filepath.Join(dir, "remounted")
	Expect(os.Mkdir(path, 0o750)).To(Succeed())
	Expect(unix.Mount(path, path, "", unix.MS_BIND, "")).To(Succeed())
	DeferCleanup(unix.Unmount, path, 0)
	Expect(unix.Mount("", path, "", propagation, "")).To(Succeed())
	return path
}

// relabel does what a pod with a raw block volume can.
func relabel(path, label string) {
	device, err := os.OpenFile(path, os.O_RDWR, 0)
	Expect(err).NotTo(HaveOccurred())
	defer func() { _ = device.Close() }()
	info, err := unix.IoctlLoopGetStatus64(int(device.Fd()))
	Expect(err).NotTo(HaveOccurred())
	copy(info.File_name[:], label+"\x00")
	Expect(unix.IoctlLoopSetStatus64(int(device.Fd()), info)).To(Succeed())
}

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
		dir = string(newKubeletDir())
		staging, target = filepath.Join(dir, "staging"), filepath.Join(dir, "pod")
		service = newNode("node", kubeletDir(dir), dir)
		// This runs once the engine has been killed, so it cannot wait for shards.
		DeferCleanup(func(ctx context.Context) {
			unmount(ctx)
			Expect(readMounts()).NotTo(ContainElement(HaveField("MountPoint", HavePrefix(dir+"/"))))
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

	DescribeTable("publishes the volume's own PV, and refuses a copy on the same node", func(ctx SpecContext, layout string, capability *spec.VolumeCapability) {
		pathOf := func(pv string) string {
			path := filepath.Join(dir, fmt.Sprintf(layout, pv))
			Expect(os.MkdirAll(filepath.Dir(path), 0o750)).To(Succeed())
			DeferCleanup(service.unmount, path)
			return path
		}
		Expect(publishAt(ctx, pathOf("original"), capability)).To(Succeed())
		copied := pathOf("copy")
		Expect(publishAt(ctx, copied, capability)).To(failWith(codes.FailedPrecondition, "belongs to PV original, not to copy"))
		Expect(copied).NotTo(BeAnExistingFile())

		By("keeping what was mounted while the attachment named no PV")
		Expect(service.NodePublishVolume(ctx, &spec.NodePublishVolumeRequest{
			VolumeId: handle, StagingTargetPath: staging, TargetPath: copied, VolumeCapability: capability,
			PublishContext: map[string]string{GenerationKey: fmt.Sprint(volume.generation)},
		})).NotTo(BeNil())
		Expect(publishAt(ctx, copied, capability)).To(Succeed())
	},
		Entry("as a file system", "pods/uid/volumes/kubernetes.io~csi/%s/mount", mountCapability(ext4)),
		Entry("as a block device", "plugins/kubernetes.io/csi/volumeDevices/publish/%s/uid", blockCapability()),
	)

	DescribeTable("mounts nothing that the node would not see", func(ctx SpecContext, unseen func() string, advice string) {
		path, seen := unseen(), staging
		for _, capability := range []*spec.VolumeCapability{mountCapability(ext4), blockCapability()} {
			Expect(publishAt(ctx, path, capability)).To(failWith(codes.FailedPrecondition, advice))
			staging = path
			Expect(publishAt(ctx, target, capability)).To(failWith(codes.FailedPrecondition, advice))
			_, err := service.NodeStageVolume(ctx, &spec.NodeStageVolumeRequest{
				VolumeId: handle, StagingTargetPath: path, VolumeCapability: capability, PublishContext: volume.publishContext(),
			})
			Expect(err).To(failWith(codes.FailedPrecondition, advice))
			staging = seen
		}
		Expect(path).NotTo(BeAnExistingFile())
		Expect(volume.socket().Status(ctx)).To(HaveField("Blank", true))
	},
		Entry("in another directory", func() string {
			return shortTempDir() + "/k0s/kubelet/pods/uid/volumes/kubernetes.io~csi/original/mount"
		}, "/k0s/kubelet"),
		Entry("in one that the container has too", func() string { return "/ecvolume-test-mount" }, "Helm value kubeletDir"),
		Entry("behind a link that leads out", func() string {
			Expect(os.Symlink(shortTempDir()+"/unshared", dir+"/pods")).To(Succeed())
			return dir + "/pods/mount"
		}, "make it a bind mount"),
		Entry("on a private mount", func() string { return remounted(dir, unix.MS_PRIVATE) + "/mount" }, "Bidirectional"),
		Entry("on a mount that only receives", func() string { return remounted(dir, unix.MS_SLAVE) + "/mount" }, "Bidirectional"),
	)

	It("follows a link that stays within the kubelet's directory", func(ctx SpecContext) {
		Expect(os.Mkdir(dir+"/real", 0o750)).To(Succeed())
		Expect(os.Symlink("real", dir+"/pods")).To(Succeed())
		target = dir + "/pods/mount"
		Expect(publish(ctx, ext4)).To(Succeed())
		Expect(readMounts()).To(ContainElement(HaveField("MountPoint", dir+"/real/mount")))
	})

	It("mounts a disk whose label its pod has changed", func(ctx SpecContext) {
		relabel(device(ctx), "changed")
		Expect(publishAt(ctx, target, blockCapability())).To(Succeed())
	})

	It("believes the label of an engine that gives no inode only while that engine serves", func(ctx SpecContext) {
		state, err := volume.socket().Status(ctx)
		Expect(err).NotTo(HaveOccurred())
		state.Inode = 0
		d, err := openDisk(ctx, state)
		Expect(err).NotTo(HaveOccurred())
		d.close()

		By("having another volume's device take its place and its label")
		other := newRig(ctx, "team/other", dir, capacity)
		otherState, err := other.socket().Status(ctx)
		Expect(err).NotTo(HaveOccurred())
		relabel(otherState.Device, state.Label)
		state.Device = otherState.Device
		Expect(openDisk(ctx, state)).Error().To(failWith(codes.Unavailable, "giving up its disk"))
		volume.killEngine()
		Expect(openDisk(ctx, state)).Error().To(failWith(codes.Unavailable, "does not answer"))
		other.stopEngine()
	})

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
		Expect(publishAt(ctx, target, blockCapability())).To(Succeed())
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
