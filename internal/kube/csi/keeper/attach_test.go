//go:build root

package keeper

import (
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	. "github.com/onsi/gomega"

	"github.com/ecvolume/ecvolume/internal/base/pki"
	"github.com/ecvolume/ecvolume/internal/engine/volume"
	"github.com/ecvolume/ecvolume/internal/kube/csi/engine"
	"github.com/ecvolume/ecvolume/internal/kube/names"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

func TestAnEngineThatCannotOpenItsVolumeSaysWhy(t *testing.T) {
	g, dir, id := NewWithT(t), t.TempDir(), shardserver.NewVolumeID()
	authority, err := pki.NewAuthority(id.String(), time.Now())
	g.Expect(err).NotTo(HaveOccurred())
	pair, err := authority.Issue(pki.Client, time.Now())
	g.Expect(err).NotTo(HaveOccurred())
	config := []byte(engine.Config{Shards: make([]string, 3)}.String())
	for name, content := range map[string][]byte{names.CAKey: pair.CA, names.CertKey: pair.Cert, names.KeyKey: pair.Key, "config": config} {
		g.Expect(os.WriteFile(filepath.Join(dir, name), content, 0o600)).To(Succeed())
	}
	address := fmt.Sprintf("127.255.%d.%d:%d", rand.IntN(250), 1+rand.IntN(250), names.MetricsPort)
	start := func(configName string) (*exec.Cmd, *strings.Builder) {
		var output strings.Builder
		keeper := exec.CommandContext(t.Context(), os.Args[0], "attach", "--volume-id", id.String(), "--generation=1", "--socket", filepath.Join(dir, "socket"),
			"--config", filepath.Join(dir, configName), "--tls-dir", dir, "--metrics-listen", address)
		keeper.Env, keeper.Stderr = append(os.Environ(), runAsCommand+"=1"), &output
		g.Expect(keeper.Start()).To(Succeed())
		return keeper, &output
	}

	keeper, _ := start("config")
	g.Eventually(engine.AskWait, time.Minute, 100*time.Millisecond).WithArguments(t.Context(), address, id).Should(And(
		HaveField("Reason", volume.WaitShards), HaveField("Words", ContainSubstring("shard 2: no address")),
	))
	g.Expect(filepath.Join(dir, "socket")).NotTo(BeAnExistingFile())
	g.Expect(keeper.Process.Signal(syscall.SIGTERM)).To(Succeed())
	g.Expect(keeper.Wait()).To(Succeed())

	keeper, output := start("missing")
	g.Expect(keeper.Wait()).NotTo(Succeed())
	g.Expect(output.String()).To(And(ContainSubstring("missing: no such file"), ContainSubstring("10 engines in a row have failed")))
	g.Expect(filepath.Glob(filepath.Join(dir, "socket*"))).To(BeEmpty())
}
