//go:build e2e

package e2e

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/test/e2e/cluster"
)

func mountingClaim(name, class, accessMode string) string {
	return fmt.Sprintf(`apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: %s}
spec: {storageClassName: %s, accessModes: [%s], resources: {requests: {storage: 320Mi}}}`, name, class, accessMode)
}

// newClass makes a StorageClass with these fields, and returns its name.
func (a *mountedApp) newClass(ctx context.Context, suffix, fields string) string {
	GinkgoHelper()
	class := a.namespace + "-" + suffix
	Expect(cluster.Apply(ctx, a.namespace, fmt.Sprintf(
		"apiVersion: storage.k8s.io/v1\nkind: StorageClass\nmetadata: {name: %s}\nprovisioner: ecvolume.io\n%s", class, fields))).To(Succeed())
	DeferCleanup(func(ctx context.Context) { cluster.MustKubectl(ctx, "delete", "storageclass", class) })
	return class
}

// claimFromClass makes a StorageClass with these fields, and a PVC of it.
func (a *mountedApp) claimFromClass(ctx context.Context, claim, accessMode, fields string) {
	GinkgoHelper()
	Expect(cluster.Apply(ctx, a.namespace, mountingClaim(claim, a.newClass(ctx, claim, fields), accessMode))).To(Succeed())
}

// awaitProvisioned returns the key of the ECVolume that was made for the PVC.
func (a *mountedApp) awaitProvisioned(ctx context.Context) client.ObjectKey {
	GinkgoHelper()
	Eventually(ctx, a.claim).Should(HaveField("Status.Phase", corev1.ClaimBound))
	claim, err := a.claim(ctx)
	Expect(err).NotTo(HaveOccurred())
	return client.ObjectKey{Namespace: a.namespace, Name: claim.Spec.VolumeName}
}

func (a *mountedApp) requestCapacity(ctx context.Context, size string) {
	GinkgoHelper()
	a.kubectl(ctx, "patch", "pvc", mountedName, "--patch", `{"spec": {"resources": {"requests": {"storage": "`+size+`"}}}}`)
}

func (a *mountedApp) awaitClaimCapacity(ctx context.Context, size string) {
	GinkgoHelper()
	Eventually(ctx, func() (string, error) {
		claim, err := a.claim(ctx)
		return claim.Status.Capacity.Storage().String(), err
	}).Should(Equal(size))
}

func (a *mountedApp) fileSystemMiB(ctx context.Context) (int, error) {
	size, err := a.shell(ctx, "df -m --output=size /data | tail -1")
	if err != nil {
		return 0, err
	}
	return strconv.Atoi(strings.TrimSpace(size))
}

var _ = Describe("A StorageClass", Label("mounting"), func() {
	var app *mountedApp
	BeforeEach(func(ctx SpecContext) { app = newMountedApp(ctx) })

	It("gives an unprivileged pod an xfs volume that grows in use, and deletes it with its PVC", func(ctx SpecContext) {
		app.claimFromClass(ctx, mountedName, "ReadWriteOnce", `allowVolumeExpansion: true
mountOptions: [noatime, logbufs=4]
parameters:
  n: "3"
  k: "2"
  t: "1"
  csi.storage.k8s.io/fstype: xfs`)
		pod := mountingPod(databaseScript, cluster.ControlPlane)
		pod.SecurityContext = &corev1.PodSecurityContext{RunAsUser: new(int64(1000)), RunAsGroup: new(int64(1000)), FSGroup: new(int64(2000))}
		app.run(ctx, pod)
		key, volume := app.awaitProvisioned(ctx), &v1alpha1.ECVolume{}
		Expect(cluster.Client.Get(ctx, key, volume)).To(Succeed())
		Expect([]int{volume.Spec.Shards(), int(volume.Spec.K), int(volume.Spec.T)}).To(Equal([]int{3, 2, 1}))
		awaitObjectGone(ctx, key, &corev1.PersistentVolumeClaim{})
		app.awaitCommits(ctx)
		Expect(app.mustShell(ctx, "findmnt --noheadings --output FSTYPE,OPTIONS /data")).To(MatchRegexp(`^xfs .*noatime.*logbufs=4`))
		Expect(app.mustShell(ctx, "stat --format %g /data/db")).To(Equal("2000"))

		By("growing it")
		app.requestCapacity(ctx, "1Gi")
		app.awaitEvent(ctx, mountedName, "Require file system resize")
		// The kubelet looks at a pod's volumes once a minute, or when the pod changes.
		app.kubectl(ctx, "annotate", "pod", app.pod.Name, "grown=true")
		app.awaitClaimCapacity(ctx, "1Gi")
		Expect(app.fileSystemMiB(ctx)).To(BeNumerically(">", 900))

		By("asking for more than the shards' disks can hold")
		app.requestCapacity(ctx, "1Ti")
		app.awaitEvent(ctx, mountedName, "the shards have no room for 1Ti")
		Expect(app.fileSystemMiB(ctx)).To(BeNumerically("<", 1024))
		log := app.awaitCommits(ctx)
		app.verifyDatabase(ctx, log)

		app.kubectl(ctx, "delete", "deployment/data", "pvc/data")
		awaitObjectGone(ctx, key, volume)
		awaitObjectGone(ctx, client.ObjectKey{Name: key.Name}, &corev1.PersistentVolume{})
		Eventually(ctx, func() string { return app.kubectl(ctx, "get", "pods,pvc", "--output", "name") }).Should(BeEmpty())
	})

	It("mounts read-only, and keeps the volume if its policy is Retain", func(ctx SpecContext) {
		app.claimFromClass(ctx, mountedName, "ReadWriteOncePod", "reclaimPolicy: Retain\n"+`parameters: {"n": "2", k: "1"}`)
		key := app.awaitProvisioned(ctx)
		DeferCleanup(func(ctx context.Context) { cluster.MustKubectl(ctx, "delete", "pv", key.Name, "--wait=false") })
		pod := mountingPod(idleScript, cluster.ControlPlane)
		pod.Volumes[0].PersistentVolumeClaim.ReadOnly = true
		app.run(ctx, pod)
		_, err := app.shell(ctx, "ls /data/lost+found; touch /data/file")
		Expect(err).To(MatchError(ContainSubstring("Read-only file system")))

		app.stop(ctx)
		app.kubectl(ctx, "delete", "pvc", mountedName)
		cluster.MustKubectl(ctx, "wait", "pv", key.Name, "--for=jsonpath={.status.phase}=Released", "--timeout", cluster.Patience.String())
		Consistently(ctx, func() (*v1alpha1.ECVolume, error) {
			volume := &v1alpha1.ECVolume{}
			return volume, cluster.Client.Get(ctx, key, volume)
		}).WithTimeout(3 * time.Second).Should(HaveField("ObjectMeta.DeletionTimestamp", BeNil()))
	})

	It("says on the PVC why it refuses", func(ctx SpecContext) {
		for claim, refusal := range map[string]struct{ accessMode, parameters, event string }{
			"code":   {"ReadWriteOnce", `n: "4", k: "4"`, "k must be less than n"},
			"typo":   {"ReadWriteOnce", `n: "4", kk: "2"`, `"kk" is unknown`},
			"shared": {"ReadWriteMany", `n: "4", k: "2"`, "use ReadWriteOnce or ReadWriteOncePod"},
			"nested": {"ReadWriteOnce", `n: "4", k: "2", storageClassName: ecvolume-static`, "made of ECVolumes itself"},
		} {
			app.claimFromClass(ctx, claim, refusal.accessMode, "parameters: {"+refusal.parameters+"}")
			app.awaitEvent(ctx, claim, refusal.event)
		}
		Expect(app.kubectl(ctx, "get", "ecvolumes", "--output", "name")).To(BeEmpty())
	})
})
