package plugin

import (
	"os"
	"path/filepath"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
)

var _ = Describe("import", func() {
	It("refuses a packed or empty file before it looks for the volume", func(ctx SpecContext) {
		file := filepath.Join(GinkgoT().TempDir(), "image")
		Expect(os.WriteFile(file, nil, 0o600)).To(Succeed())
		Expect(run(ctx, "import", "absent", file)).Error().To(MatchError(ContainSubstring("is empty")))

		Expect(os.WriteFile(file, []byte("vhdxfile"), 0o600)).To(Succeed())
		Expect(run(ctx, "import", "absent", file)).Error().To(MatchError(ContainSubstring("qemu-img convert -f vhdx")))
		Expect(run(ctx, "import", "absent", "--raw", file)).Error().To(MatchError(ContainSubstring(`"absent" not found`)))
	})

	It("reports why the relayed verb failed, without its log", func() {
		Expect(relayedError("import", "level=INFO msg=\"Waiting for shards\"\necvolume import: too few shards\n")).To(MatchError("too few shards"))
		Expect(relayedError("import", "exec format error\n")).To(MatchError("exec format error"))
	})
})
