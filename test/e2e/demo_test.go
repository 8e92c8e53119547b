//go:build e2e

package e2e

import (
	"os/exec"
	"path/filepath"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/ecvolume/ecvolume/test/e2e/cluster"
)

var _ = It("The demo runs to its end", Label("basic", "essential"), Serial, func(ctx SpecContext) {
	DeferCleanup(func(ctx SpecContext) { cluster.PowerOn(ctx, cluster.Workers(ctx)...) })
	output, err := exec.CommandContext(ctx, filepath.Join(cluster.Repository, "hack", "demo.sh")).CombinedOutput()
	Expect(err).NotTo(HaveOccurred(), "%s", output)
	Expect(string(output)).To(And(MatchRegexp(`Saved: +[23]\d%`), ContainSubstring("The checksums match")))
})
