package engine

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
	"time"

	. "github.com/onsi/gomega"

	"github.com/ecvolume/ecvolume/internal/base/pki"
	"github.com/ecvolume/ecvolume/internal/engine/volume"
	"github.com/ecvolume/ecvolume/internal/kube/names"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

func TestAnEngineThatCannotOpenItsVolumeSaysWhy(t *testing.T) {
	g, dir, id := NewWithT(t), t.TempDir(), shardserver.NewVolumeID()
	authority, err := pki.NewAuthority(id.String(), time.Now())
	g.Expect(err).NotTo(HaveOccurred())
	pair, err := authority.Issue(pki.Client, time.Now())
	g.Expect(err).NotTo(HaveOccurred())
	config := []byte(Config{Shards: make([]string, 3)}.String())
	for name, content := range map[string][]byte{names.CAKey: pair.CA, names.CertKey: pair.Cert, names.KeyKey: pair.Key, "config": config} {
		g.Expect(os.WriteFile(filepath.Join(dir, name), content, 0o600)).To(Succeed())
	}
	address := fmt.Sprintf("127.255.%d.%d:%d", rand.IntN(250), 1+rand.IntN(250), names.MetricsPort)
	command := Command()
	command.SetArgs([]string{
		"--volume-id", id.String(), "--generation=1", "--socket", filepath.Join(dir, "socket"),
		"--config", filepath.Join(dir, "config"), "--tls-dir", dir, "--metrics-listen", address,
	})
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	ended := make(chan error, 1)
	go func() { ended <- command.ExecuteContext(ctx) }()

	g.Eventually(AskWait, time.Minute, 100*time.Millisecond).WithArguments(ctx, address, id).Should(And(
		HaveField("Reason", volume.WaitShards), HaveField("Words", ContainSubstring("shard 2: no address")),
	))
	stop()
	g.Eventually(ended, time.Minute).Should(Receive(Succeed()))
}
