//go:build e2e

package e2e

import (
	"context"
	"os"
	"path/filepath"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/kube/names"
	"github.com/ecvolume/ecvolume/test/e2e/cluster"
	"github.com/ecvolume/ecvolume/test/release"
)

const firstImage = "ecvolume:first"

var _ = It("A cluster of the first release upgrades with its volumes mounted", Label("operating"), Serial, func(ctx SpecContext) {
	installFirstRelease(ctx)
	declared, provisioned := newMountedApp(ctx), newMountedApp(ctx)
	declared.applyVolume(ctx, smallVolume)
	provisioned.claimFromClass(ctx, mountedName, "ReadWriteOnce",
		"allowVolumeExpansion: true\n"+`parameters: {"n": "3", k: "2", t: "1", csi.storage.k8s.io/fstype: xfs}`)
	volumes := map[*mountedApp]testVolume{
		declared:    {ObjectKey: declared.key(), spec: smallSpec(3, 2)},
		provisioned: {ObjectKey: provisioned.awaitProvisioned(ctx), spec: smallSpec(3, 2)},
	}
	running := func(image string) OmegaMatcher {
		return HaveField("Spec.Containers", ConsistOf(HaveField("Image", image)))
	}
	for app, v := range volumes {
		app.run(ctx, mountingPod(databaseScript, cluster.ControlPlane))
		app.awaitCommits(ctx)
		Expect(v.pods(ctx, names.ShardComponent)).To(HaveEach(running(firstImage)))
	}

	By("applying today's manifest")
	cluster.MustKubectl(ctx, "apply", "--server-side", "--kustomize", filepath.Join(cluster.Repository, "hack", "deploy"))
	cluster.MustKubectl(ctx, "-n", cluster.OperatorNamespace, "rollout", "status", "deployments,daemonsets", "--timeout", cluster.Patience.String())
	for _, v := range volumes {
		Eventually(ctx, v.pods).WithArguments(names.ShardComponent).Should(And(HaveLen(3), HaveEach(running(cluster.Image))))
		v.awaitRedundant(ctx)
	}

	By("repairing and growing beneath the first release's engines")
	deleteDisk(ctx, volumes[declared].disk(ctx, 0))
	provisioned.requestCapacity(ctx, "1Gi")
	provisioned.awaitEvent(ctx, mountedName, "Require file system resize")
	provisioned.kubectl(ctx, "annotate", "pod", provisioned.pod.Name, "grown=true") // or the kubelet takes a minute
	provisioned.awaitClaimCapacity(ctx, "1Gi")
	Expect(provisioned.fileSystemMiB(ctx)).To(BeNumerically(">", 900))
	volumes[declared].awaitReplaced(ctx, 0)
	volumes[declared].awaitRedundant(ctx)

	By("taking a snapshot, which waits for today's engine")
	Expect(cluster.Apply(ctx, declared.namespace, "apiVersion: ecvolume.io/v1alpha1\nkind: ECSnapshot\nmetadata: {name: monday}\nspec: {volume: data}")).To(Succeed())
	declared.awaitEvent(ctx, "monday", "of the first release")

	By("reading it all back through today's engines")
	for app := range volumes {
		log := app.awaitCommits(ctx)
		Expect(app.attachmentPods(ctx)).To(ConsistOf(running(firstImage)))
		app.stop(ctx)
		app.run(ctx, mountingPod(idleScript, cluster.ControlPlane))
		Expect(app.attachmentPods(ctx)).To(BeEmpty())
		app.verifyDatabase(ctx, log)
	}

	declared.awaitEvent(ctx, "monday", "The snapshot is on the shards")

	By("deleting the volume that the first release provisioned")
	provisioned.kubectl(ctx, "delete", "deployment/data", "pvc/data")
	awaitObjectGone(ctx, volumes[provisioned].ObjectKey, &v1alpha1.ECVolume{})
})

// installFirstRelease puts its image and manifests in place of today's, until the spec ends.
func installFirstRelease(ctx context.Context) {
	GinkgoHelper()
	source := GinkgoT().TempDir()
	archive, overlay := filepath.Join(source, "image.tar"), filepath.Join(source, "overlay")
	Expect(release.CheckOutFirst(source)).To(Succeed())
	Expect(release.RunIn(source, "sed", "--in-place", `s/\$name:dev/$name:first/`, "hack/image.sh")).To(Succeed())
	Expect(release.RunIn(source, "hack/image.sh", "ecvolume", archive)).To(Succeed())
	runInRepository(ctx, "hack/cluster.sh", "load", archive)
	Expect(os.Mkdir(overlay, 0o700)).To(Succeed())
	Expect(os.WriteFile(filepath.Join(overlay, "kustomization.yaml"),
		[]byte("resources: [../hack/deploy]\nimages: [{name: ecvolume, newTag: first}]"), 0o600)).To(Succeed())

	DeferCleanup(func(ctx context.Context) { runInRepository(ctx, "hack/deploy.sh", "--no-images") })
	runInRepository(ctx, "make", "undeploy")
	Eventually(ctx, cluster.OperatorPods).Should(BeEmpty())
	cluster.MustKubectl(ctx, "apply", "--server-side", "--force-conflicts", "--kustomize", overlay)
}
