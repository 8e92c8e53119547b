//go:build e2e

package e2e

import (
	"bytes"
	"context"
	"crypto/rand"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/ecvolume/ecvolume/test/e2e/cluster"
)

// installPlugin builds the plugin where kubectl finds it, until the spec ends.
func installPlugin(ctx context.Context) {
	GinkgoHelper()
	dir := GinkgoT().TempDir()
	build := exec.CommandContext(ctx, "go", "build", "-buildvcs=false", "-o", dir, "./cmd/kubectl-ecvolume")
	build.Dir, build.Env = cluster.Repository, append(os.Environ(), "CGO_ENABLED=0")
	output, err := build.CombinedOutput()
	Expect(err).NotTo(HaveOccurred(), "%s", output)
	GinkgoT().Setenv("PATH", fmt.Sprint(dir, string(os.PathListSeparator), os.Getenv("PATH")))
}

var _ = Describe("kubectl ecvolume", Label("operating"), func() {
	It("plans a volume, fills it, moves a shard, scrubs it and reads it back", func(ctx SpecContext) {
		installPlugin(ctx)
		v := testVolume{}
		v.Namespace, v.Name = cluster.NewNamespace(ctx), "data"
		cluster.MustKubectl(ctx, "label", "namespace", v.Namespace, "pod-security.kubernetes.io/enforce=restricted")
		plugin := func(args ...string) (string, error) {
			return cluster.Kubectl(ctx, append(append([]string{"ecvolume"}, args...), "--namespace", v.Namespace)...)
		}

		manifest, err := plugin("plan", "--nodes", "4", "--failures", "1", "--capacity", "8Mi")
		Expect(err).NotTo(HaveOccurred())
		Expect(cluster.Apply(ctx, v.Namespace, manifest)).To(Succeed())
		v.awaitRedundant(ctx)

		By("importing into space that no attachment has taken up yet")
		v.patch(ctx, `{"spec":{"capacity":"32Mi"}}`)
		Eventually(ctx, v.status).Should(HaveField("Capacity.String()", "32Mi"))
		want, file := make([]byte, 32<<20), filepath.Join(GinkgoT().TempDir(), "image")
		_, _ = rand.Read(want[:20<<20])
		Expect(os.WriteFile(file, want[:24<<20], 0o600)).To(Succeed())
		Expect(plugin("import", v.Name, file)).To(Equal("Imported 24 MiB."))

		Expect(plugin("replace", v.Name, "1")).Error().NotTo(HaveOccurred())
		v.awaitReplaced(ctx, 1)
		v.awaitRedundant(ctx)
		Expect(plugin("scrub", v.Name, "--wait")).To(ContainSubstring("0 found"))
		Eventually(ctx, plugin).WithArguments("status", v.Name).Should(And(ContainSubstring("data-shard-1-2"), ContainSubstring("Reed-Solomon would read")))

		Expect(plugin("export", v.Name, file, "--length", "1Gi")).Error().To(MatchError(ContainSubstring("larger than the volume")))
		Expect(os.Stat(file)).To(HaveField("Size()", BeEquivalentTo(24<<20)))
		Expect(plugin("export", v.Name, file)).To(Equal("Exported 32 MiB."))
		got, err := os.ReadFile(file)
		Expect(err).NotTo(HaveOccurred())
		Expect(bytes.Equal(got, want)).To(BeTrue(), "the exported bytes differ")
		Eventually(ctx, v.pods).WithArguments("relay").Should(BeEmpty())
	})
})
