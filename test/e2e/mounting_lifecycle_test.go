//go:build e2e

package e2e

import (
	"strconv"
	"strings"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/kube/names"
	"github.com/ecvolume/ecvolume/test/e2e/cluster"
)

var _ = Describe("An ECVolume's own PVC", Label("mounting"), func() {
	var app *mountedApp
	BeforeEach(func(ctx SpecContext) { app = newMountedApp(ctx) })

	It("frees space on the shards with fstrim, and leaves nothing behind when unmounted", func(ctx SpecContext) {
		app.applyVolume(ctx, smallVolume)
		pod := mountingPod(idleScript, cluster.ControlPlane)
		pod.Containers[0].SecurityContext = &corev1.SecurityContext{Capabilities: &corev1.Capabilities{Add: []corev1.Capability{"SYS_ADMIN"}}}
		app.run(ctx, pod)
		disk := cluster.DiskOf(ctx, app.namespace, app.awaitRedundant(ctx).Status.Shards[0].Name)
		shardMiB := func() (int, error) {
			usage, err := cluster.OnNode(ctx, disk.Node, "du", "-sm", disk.Path)
			if err != nil {
				return 0, err
			}
			return strconv.Atoi(strings.Fields(usage)[0])
		}
		hash := app.mustShell(ctx, "head -c 1M /dev/urandom | tee /data/kept | sha256sum")
		app.mustShell(ctx, "head -c 128M /dev/urandom >/data/big; sync /data/big; rm /data/big; sync --file-system /data")
		Eventually(ctx, shardMiB).Should(BeNumerically(">=", 64))
		app.mustShell(ctx, "fstrim /data")
		Eventually(ctx, shardMiB).WithPolling(time.Second).Should(BeNumerically("<", 16))
		Expect(app.mustShell(ctx, "dd if=/data/kept iflag=direct bs=1M status=none | sha256sum")).To(Equal(hash))

		awaitGone := app.noteTraces(ctx)
		app.stop(ctx)
		awaitGone()
	})

	It("stays under its pod, goes with the ECVolume, and comes back with it, larger", func(ctx SpecContext) {
		app.applyVolume(ctx, smallVolume)
		app.run(ctx, mountingPod(databaseScript, cluster.ControlPlane))
		Expect(app.mustShell(ctx, "findmnt --noheadings --output FSTYPE,OPTIONS /data")).To(MatchRegexp(`^ext4 +rw,nosuid,nodev,.*errors=remount-ro`))
		claim, err := app.claim(ctx)
		Expect(err).NotTo(HaveOccurred())

		app.awaitCommits(ctx)
		app.awaitRedundant(ctx)
		app.kubectl(ctx, "delete", "ecvolume", mountedName, "--wait=false")
		app.awaitClaimReason(ctx, "InUse")
		Consistently(ctx, app.volume).WithTimeout(3 * time.Second).Should(HaveField("Status.HealthyShards", BeEquivalentTo(3)))
		log := app.awaitCommits(ctx)
		app.stop(ctx)
		awaitObjectGone(ctx, app.key(), &v1alpha1.ECVolume{})
		awaitObjectGone(ctx, app.key(), &corev1.PersistentVolumeClaim{})
		awaitObjectGone(ctx, client.ObjectKey{Name: claim.Spec.VolumeName}, &corev1.PersistentVolume{})

		app.applyVolume(ctx, "n: 3, k: 2, capacity: 1Gi")
		app.run(ctx, mountingPod(idleScript, cluster.ControlPlane))
		app.verifyDatabase(ctx, log)
		Expect(app.fileSystemMiB(ctx)).To(BeNumerically(">", 900))
	})

	It("stays under its pod through a foreground deletion, which restarts the shards", func(ctx SpecContext) {
		app.applyVolume(ctx, smallVolume)
		app.run(ctx, mountingPod(databaseScript, cluster.ControlPlane))
		v := testVolume{ObjectKey: app.key()}
		pods := v.pods(ctx, names.ShardComponent)
		// The garbage collector may finish with the owner before it reaches a pod that does not block it.
		for _, pod := range pods {
			app.kubectl(ctx, "patch", "pod", pod.Name, "--type=json", "--patch",
				`[{"op": "add", "path": "/metadata/ownerReferences/0/blockOwnerDeletion", "value": true}]`)
		}
		app.awaitCommits(ctx)

		app.kubectl(ctx, "delete", "ecvolume", mountedName, "--cascade=foreground", "--wait=false")
		for _, pod := range pods {
			Eventually(ctx, v.inventory).ShouldNot(ContainElement(ContainSubstring(string(pod.UID))))
		}
		app.verifyDatabase(ctx, app.awaitCommits(ctx))
		app.stop(ctx)
		awaitObjectGone(ctx, app.key(), &v1alpha1.ECVolume{})
	})

	It("lets a namespace with a busy mount be deleted", func(ctx SpecContext) {
		app.applyVolume(ctx, smallVolume)
		app.run(ctx, mountingPod(`trap 'head -c 8M /dev/urandom >/data/last; sleep 3; sync /data/last; exit' TERM
			while :; do head -c 1M /dev/urandom >/data/busy; sync /data/busy; sleep 0.2; done`, cluster.ControlPlane))
		awaitGone := app.noteTraces(ctx)
		cluster.MustKubectl(ctx, "delete", "namespace", app.namespace, "--timeout", cluster.Patience.String())
		Eventually(ctx, app.attachments).Should(BeEmpty())
		awaitGone()
	})

	It("is a raw block device that grows with the ECVolume or the PVC, and can be read-only", func(ctx SpecContext) {
		app.applyVolume(ctx, "n: 3, k: 2, capacity: 16Mi, claim: {volumeMode: Block, accessMode: ReadWriteOncePod}")
		pod := mountingPod(idleScript, cluster.ControlPlane)
		pod.Containers[0].VolumeMounts = nil
		pod.Containers[0].VolumeDevices = []corev1.VolumeDevice{{Name: "data", DevicePath: "/dev/data"}}
		app.run(ctx, pod)
		Expect(app.mustShell(ctx, "blockdev --getsize64 /dev/data")).To(Equal("16777216"))

		app.kubectl(ctx, "patch", "ecvolume", mountedName, "--type=merge", "--patch", `{"spec": {"capacity": "24Mi"}}`)
		Eventually(ctx, func() (string, error) { return app.shell(ctx, "blockdev --getsize64 /dev/data") }).Should(Equal("25165824"))
		Eventually(ctx, app.claim).Should(HaveField("Spec.Resources.Requests", HaveKeyWithValue(corev1.ResourceStorage, BeComparableTo(*quantityOf("24Mi")))))
		app.requestCapacity(ctx, "32Mi")
		Eventually(ctx, func() (string, error) { return app.shell(ctx, "blockdev --getsize64 /dev/data") }).Should(Equal("33554432"))
		hash := app.mustShell(ctx, "head -c 32M /dev/urandom | tee /dev/data | sha256sum")
		app.stop(ctx)

		pod.Volumes[0].PersistentVolumeClaim.ReadOnly = true
		app.run(ctx, pod)
		_, err := app.shell(ctx, "echo overwritten >/dev/data")
		Expect(err).To(MatchError(ContainSubstring("not permitted")))
		Expect(app.mustShell(ctx, "sha256sum </dev/data")).To(Equal(hash))
		app.awaitClaimCapacity(ctx, "32Mi")
	})

	It("leaves another PVC of its name alone, and says so", func(ctx SpecContext) {
		Expect(cluster.Apply(ctx, app.namespace, mountingClaim(mountedName, cluster.StorageClass, "ReadWriteOnce"))).To(Succeed())
		foreign, err := app.claim(ctx)
		Expect(err).NotTo(HaveOccurred())
		app.applyVolume(ctx, "n: 2, k: 1, capacity: 16Mi")
		app.awaitClaimReason(ctx, "NameTaken")
		app.awaitEvent(ctx, mountedName, "is left alone")
		app.kubectl(ctx, "delete", "ecvolume", mountedName)
		Expect(app.claim(ctx)).To(And(HaveField("Spec", foreign.Spec), HaveField("ObjectMeta.DeletionTimestamp", BeNil())))
	})
})
