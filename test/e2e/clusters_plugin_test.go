//go:build e2e

package e2e

import (
	"bytes"
	"crypto/rand"
	"os"
	"os/exec"
	"path/filepath"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/test/e2e/cluster"
)

var _ = Describe("When things go wrong, kubectl ecvolume", Label("clusters"), func() {
	var v testVolume
	plugin := func(ctx SpecContext, args ...string) (string, error) {
		output, err := cluster.Kubectl(ctx, append(append([]string{"ecvolume"}, args...), "--namespace", v.Namespace)...)
		GinkgoWriter.Printf("$ kubectl ecvolume %v\n%s\n%v\n", args, output, err)
		return output, err
	}
	BeforeEach(func(ctx SpecContext) {
		installPlugin(ctx)
		v = applyVolume(ctx, cluster.NewNamespace(ctx), "data", smallSpec(3, 2))
		v.awaitRedundant(ctx)
	})

	It("doctor asks the nodes, names a quota that is used up, and bundles logs without keys", func(ctx SpecContext) {
		file := filepath.Join(GinkgoT().TempDir(), "bundle.tar.gz")
		// Other specs make classes that are wrong on purpose, so the exit status says nothing here.
		doctor := func(args ...string) string {
			command := exec.CommandContext(ctx, "kubectl", append([]string{"ecvolume", "doctor", "--namespace", v.Namespace}, args...)...)
			output, _ := command.CombinedOutput()
			GinkgoWriter.Printf("$ kubectl ecvolume doctor %v\n%s\n", args, output)
			return string(output)
		}
		report := doctor("--bundle", file)
		for _, check := range []string{"version", "installation", "nodes", "kernel", "modules", "kubelet-dir", "reachability", "volumes"} {
			Expect(report).To(And(MatchRegexp(`(?m)^OK +`+check), Not(MatchRegexp(`(?m)^(Problem|Warning|Unchecked) +`+check))))
		}
		Expect(exec.CommandContext(ctx, "tar", "-xzOf", file).Output()).To(And(
			ContainSubstring("Serving a shard"), ContainSubstring("name: data-shard-0-1"), Not(ContainSubstring("PRIVATE KEY")), Not(ContainSubstring("tls.key:")),
		))

		cluster.MustKubectl(ctx, "create", "quota", "small", "--hard=pods=4", "--namespace", v.Namespace)
		Eventually(ctx, doctor).WithArguments("--node", cluster.ControlPlane).Should(MatchRegexp(`Problem +quotas .*pods has 1 left and it takes 2`))
	})

	It("recover shows the loss of two shards of three, and leaves the rest usable", func(ctx SpecContext) {
		want, file := make([]byte, 4<<20), filepath.Join(GinkgoT().TempDir(), "image")
		_, _ = rand.Read(want)
		Expect(os.WriteFile(file, want, 0o600)).To(Succeed())
		Expect(plugin(ctx, "import", v.Name, file)).To(ContainSubstring("Imported"))
		Expect(plugin(ctx, "recover", v.Name, "--accept-loss")).Error().To(MatchError(ContainSubstring("needs no recovery")))

		cluster.MustKubectl(ctx, "delete", "--namespace", v.Namespace, "--wait=false",
			"pvc/data-shard-1-1", "pvc/data-shard-2-1", "pod/data-shard-1-1", "pod/data-shard-2-1")
		Eventually(ctx, v.shardClaims).ShouldNot(ContainElement(HaveField("Name", BeElementOf("data-shard-1-1", "data-shard-2-1"))))
		v.awaitFalse(ctx, v1alpha1.ConditionReadable, "TooFewShards")
		Expect(plugin(ctx, "status", v.Name)).To(ContainSubstring("Unavailable"))
		Expect(plugin(ctx, "recover", v.Name)).Error().To(MatchError(ContainSubstring("no terminal")))
		Expect(plugin(ctx, "recover", v.Name, "--dry-run")).To(ContainSubstring("2 MiB would be lost"))

		Expect(plugin(ctx, "recover", v.Name, "--accept-loss")).To(ContainSubstring("gave up 2 MiB"))
		v.awaitRedundant(ctx)
		Expect(plugin(ctx, "export", v.Name, file)).Error().To(HaveOccurred())
		Expect(plugin(ctx, "export", v.Name, file, "--length=4Mi", "--accept-loss")).To(ContainSubstring("offset 2097152, length 2097152"))
		clear(want[2<<20:])
		got, err := os.ReadFile(file)
		Expect(bytes.Equal(got, want)).To(BeTrue(), "what was not given up differs: %v", err)
	})
})
