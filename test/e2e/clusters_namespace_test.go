//go:build e2e

package e2e

import (
	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/kube/names"
	"github.com/ecvolume/ecvolume/test/e2e/cluster"
)

var _ = Describe("A claim of our StorageClass", Label("clusters"), func() {
	const class = `allowVolumeExpansion: true
parameters: {"n": "3", k: "2", t: "1", csi.storage.k8s.io/fstype: xfs}`
	var app *mountedApp
	BeforeEach(func(ctx SpecContext) { app = newMountedApp(ctx) })

	It("grows after a typo in its size is taken back", func(ctx SpecContext) {
		app.claimFromClass(ctx, mountedName, "ReadWriteOnce", class)
		app.run(ctx, mountingPod(idleScript, cluster.ControlPlane))
		key, volume := app.awaitProvisioned(ctx), &v1alpha1.ECVolume{}
		app.requestCapacity(ctx, "5Ti")
		Eventually(ctx, app.claim).Should(HaveField("Status.AllocatedResourceStatuses", ContainElement(corev1.PersistentVolumeClaimControllerResizeInfeasible)))
		app.awaitEvent(ctx, mountedName, "nothing is enlarging its disk")

		app.requestCapacity(ctx, "500Mi")
		app.awaitEvent(ctx, mountedName, "Require file system resize")
		app.kubectl(ctx, "annotate", "pod", app.pod.Name, "grown=true") // or the kubelet looks only once a minute
		app.awaitClaimCapacity(ctx, "500Mi")
		Expect(cluster.Client.Get(ctx, key, volume)).To(Succeed())
		Expect(volume.Spec.Capacity.String()).To(Equal("500Mi"))
		Eventually(ctx, func() ([]corev1.PersistentVolumeClaim, error) {
			var shards corev1.PersistentVolumeClaimList
			err := cluster.Client.List(ctx, &shards, client.InNamespace(app.namespace), client.MatchingLabels{names.ComponentLabel: names.ShardComponent})
			return shards.Items, err
		}).Should(HaveEach(HaveField("Spec.Resources.Requests", HaveKeyWithValue(corev1.ResourceStorage, resource.MustParse("102401Mi")))))
	})

	It("names a quota that is used up, and then mounts and heals under it and a LimitRange", func(ctx SpecContext) {
		Expect(cluster.Apply(ctx, app.namespace, `
apiVersion: v1
kind: ResourceQuota
metadata: {name: team}
spec:
  hard: {limits.cpu: "1", limits.memory: 2Gi, requests.cpu: "1", requests.memory: 2Gi}
---
apiVersion: v1
kind: LimitRange
metadata: {name: team}
spec:
  limits:
    - {type: Pod, min: {memory: 48Mi}, maxLimitRequestRatio: {memory: "4"}}
`)).To(Succeed())
		Eventually(ctx, func() string {
			return app.kubectl(ctx, "get", "resourcequota/team", "--output", "jsonpath={.status.used}")
		}).ShouldNot(BeEmpty())
		app.claimFromClass(ctx, mountedName, "ReadWriteOnce", class)
		app.awaitEvent(ctx, mountedName, "exceeded quota: team")

		app.kubectl(ctx, "patch", "resourcequota/team", "--patch", `{"spec":{"hard":{"limits.cpu":"4"}}}`)
		pod := mountingPod(idleScript, cluster.ControlPlane)
		pod.Containers[0].Resources.Limits = corev1.ResourceList{corev1.ResourceCPU: resource.MustParse("200m"), corev1.ResourceMemory: resource.MustParse("64Mi")}
		app.run(ctx, pod)
		app.mustShell(ctx, "echo kept >/data/file; sync /data/file")

		key := app.awaitProvisioned(ctx)
		app.kubectl(ctx, "annotate", "pvc", names.Shard(key.Name, 0, 1), v1alpha1.ReplaceAnnotation+"=true")
		Eventually(ctx, func() (v1alpha1.ECVolumeStatus, error) {
			var volume v1alpha1.ECVolume
			err := cluster.Client.Get(ctx, key, &volume)
			return volume.Status, err
		}).Should(SatisfyAll(HaveField("Phase", v1alpha1.PhaseHealthy), HaveField("Shards", ContainElement(HaveField("Name", names.Shard(key.Name, 0, 2))))))
		Expect(app.mustShell(ctx, "cat /data/file")).To(Equal("kept"))
	})
})
