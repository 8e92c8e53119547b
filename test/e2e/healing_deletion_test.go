//go:build e2e

package e2e

import (
	"context"
	"path/filepath"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/kube/names"
	"github.com/ecvolume/ecvolume/test/e2e/cluster"
)

var _ = Describe("Deleting", Label("healing"), func() {
	timeout := "--timeout=" + cluster.Patience.String()

	// comeBack applies the manifest again. The writer has been waiting all along, and carries on.
	comeBack := func(ctx context.Context, v testVolume, w *testWriter, id string, claims []string) {
		GinkgoHelper()
		Expect(v.claimIdentities(ctx)).To(ConsistOf(claims))
		applyVolume(ctx, v.Namespace, v.Name, v.spec)
		w.finish(ctx)
		Expect(v.status(ctx).VolumeID).To(Equal(id))
		Expect(v.claimIdentities(ctx)).To(ConsistOf(claims))
	}

	It("an ECVolume keeps its data by default, for the same code only", func(ctx SpecContext) {
		v, w := volumeInUse(ctx, smallSpec(3, 2))
		id, claims := v.status(ctx).VolumeID, v.claimIdentities(ctx)
		v.delete(ctx)
		Eventually(ctx, v.pods).WithArguments(names.ShardComponent).Should(BeEmpty())

		other := applyVolume(ctx, v.Namespace, v.Name, smallSpec(4, 2))
		other.awaitStuck(ctx, "CodeMismatch")
		Expect(other.pods(ctx, names.ShardComponent)).To(BeEmpty())
		other.delete(ctx)

		comeBack(ctx, v, w, id, claims)
	})

	It("the CRD loses no retained data", Serial, func(ctx SpecContext) {
		v, w := volumeInUse(ctx, smallSpec(3, 2))
		id, claims := v.status(ctx).VolumeID, v.claimIdentities(ctx)
		install := func(ctx context.Context) {
			cluster.MustKubectl(ctx, "apply", "--server-side", "--kustomize", filepath.Join(cluster.Repository, "config", "crd"))
			// kubectl fails, where it should wait, while a new CRD has no conditions at all.
			Eventually(ctx, cluster.Kubectl).WithArguments("wait", "--for=condition=Established", "crd/ecvolumes.ecvolume.io", timeout).
				Should(ContainSubstring("condition met"))
		}
		DeferCleanup(install)
		cluster.MustKubectl(ctx, "delete", "crd", "ecvolumes.ecvolume.io", timeout)
		Eventually(ctx, v.pods).WithArguments(names.ShardComponent).Should(BeEmpty())
		install(ctx)
		comeBack(ctx, v, w, id, claims)
	})

	// leftOf lists all that is labelled as the volume's, in its namespace and in the operator's.
	leftOf := func(ctx context.Context, v testVolume) string {
		const kinds = "pods,pvc,secrets,jobs,pdb"
		return cluster.MustKubectl(ctx, "-n", v.Namespace, "get", kinds, "-o", "name", "-l", names.VolumeLabel+"="+v.Name) +
			cluster.MustKubectl(ctx, "-n", cluster.OperatorNamespace, "get", kinds, "-o", "name", "-l", names.NamespaceLabel+"="+v.Namespace)
	}

	It("an ECVolume with the policy Delete leaves nothing", func(ctx SpecContext) {
		spec := smallSpec(3, 2)
		spec.DeletionPolicy = v1alpha1.DeletionPolicyDelete
		v, _ := volumeInUse(ctx, spec)
		Expect(leftOf(ctx, v)).To(And(ContainSubstring("persistentvolumeclaim/"), ContainSubstring("secret/ca-")))
		v.delete(ctx)
		Eventually(ctx, leftOf).WithArguments(v).WithPolling(time.Second).Should(BeEmpty())
	})

	It("a namespace does not hang, and takes the shards' PVCs with it", func(ctx SpecContext) {
		v, _ := volumeInUse(ctx, smallSpec(3, 2))
		cluster.MustKubectl(ctx, "delete", "namespace", v.Namespace, timeout)
		Eventually(ctx, leftOf).WithArguments(v).WithPolling(time.Second).Should(BeEmpty())
	})
})
