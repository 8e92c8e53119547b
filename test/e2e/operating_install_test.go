//go:build e2e

package e2e

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/ecvolume/ecvolume/test/e2e/cluster"
)

var _ = It("Either way of installing runs the volumes, and uninstalling keeps them", Label("operating"), Serial, func(ctx SpecContext) {
	dist := GinkgoT().TempDir()
	chart, manifest := filepath.Join(dist, "chart"), filepath.Join(dist, "install.yaml")
	runInRepository(ctx, "hack/chart.sh", cluster.Image, chart)
	Expect(os.WriteFile(manifest, []byte(runInRepository(ctx, "hack/manifests.sh", cluster.Image)), 0o600)).To(Succeed())
	helmProgram := filepath.Join(runInRepository(ctx, "hack/tool.sh", "helm", "helm"), "helm")
	helm := func(ctx context.Context, args ...string) {
		GinkgoHelper()
		runInRepository(ctx, helmProgram, append(args, "--namespace", cluster.OperatorNamespace)...)
	}

	v, w := volumeInUse(ctx, smallSpec(3, 2))
	DeferCleanup(func(ctx context.Context) {
		helm(ctx, "uninstall", "ecvolume", "--ignore-not-found")
		runInRepository(ctx, "make", "undeploy")
		runInRepository(ctx, "hack/deploy.sh", "--no-images")
	})
	expectUninstalled := func() {
		GinkgoHelper()
		Eventually(ctx, cluster.OperatorPods).Should(BeEmpty())
		Expect(v.shardClaims(ctx)).To(And(HaveLen(3), HaveEach(HaveField("DeletionTimestamp", BeNil()))))
		w.awaitWrites(ctx)
	}
	expectHealing := func(index int) {
		GinkgoHelper()
		deleteDisk(ctx, v.disk(ctx, index))
		v.awaitReplaced(ctx, index)
		v.awaitRedundant(ctx)
		v.awaitOldDisksGone(ctx)
	}

	By("uninstalling the manifests, and installing the chart")
	runInRepository(ctx, "make", "undeploy")
	expectUninstalled()
	helm(ctx, "install", "ecvolume", chart, "--take-ownership", "--force-conflicts", "--wait", "--values", "test/e2e/testdata/values.yaml")
	Expect(cluster.OperatorPods(ctx)).To(ConsistOf(HaveField("Spec", And(
		HaveField("NodeName", cluster.ControlPlane),
		HaveField("Containers", ConsistOf(HaveField("Args", ContainElement("--max-concurrent-repairs=2"))))))))
	Expect(cluster.MustKubectl(ctx, "-n", cluster.OperatorNamespace, "get", "daemonset/ecvolume-engines",
		"--output", "jsonpath={.spec.template.spec.imagePullSecrets[*].name}")).To(Equal("registry"))
	expectHealing(0)

	By("uninstalling the chart, and applying install.yaml")
	helm(ctx, "uninstall", "ecvolume", "--wait")
	expectUninstalled()
	cluster.MustKubectl(ctx, "apply", "--server-side", "--filename", manifest)
	expectHealing(1)
	w.finish(ctx)
})

func runInRepository(ctx context.Context, program string, args ...string) string {
	GinkgoHelper()
	command := exec.CommandContext(ctx, program, args...)
	command.Dir, command.Stderr = cluster.Repository, GinkgoWriter
	output, err := command.Output()
	Expect(err).NotTo(HaveOccurred(), "%s %s: %s", program, args, output)
	return strings.TrimSpace(string(output))
}
