package ecvolume_test

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/go-logr/logr"
	. "github.com/onsi/gomega"
	"k8s.io/client-go/kubernetes"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/test/testenv"
)

// BenchmarkThousandVolumes runs the real operator, as a process of its own, over 1,000 (6,4,2) volumes whose 6,000
// shards are real servers. It takes minutes and over 12,000 file descriptors. VOLUMES sets another number.
func BenchmarkThousandVolumes(b *testing.B) {
	g, ctx := NewWithT(b), b.Context()
	count := 1000
	if text := os.Getenv("VOLUMES"); text != "" {
		count = int(number(g, text))
	}
	ctrl.SetLogger(logr.Discard())
	startAPIServer(g, b.Cleanup)
	c = newCluster(ctx, g, b.TempDir(), 8)
	c.noMetrics = true
	b.Cleanup(func() { c.kill(func(*container) bool { return true }) })
	pid := startOperatorProcess(b, g)

	stop := c.run(time.Second)
	for i := range count {
		g.Expect(env.Client.Create(ctx, c.manifest(fmt.Sprint("volume-", i)))).To(Succeed())
	}
	g.Eventually(func(g Gomega) {
		var volumes v1alpha1.ECVolumeList
		g.Expect(env.Client.List(ctx, &volumes, client.InNamespace(c.name))).To(Succeed())
		healthy := 0
		for i := range volumes.Items {
			if volumes.Items[i].Status.Phase == v1alpha1.PhaseHealthy {
				healthy++
			}
		}
		g.Expect(healthy).To(Equal(count))
	}, time.Hour, 10*time.Second).Should(Succeed())
	stop()

	// A minute is long enough for every volume to be surveyed.
	time.Sleep(10 * time.Second)
	before := apiWrites(ctx, g)
	time.Sleep(time.Minute)
	b.ReportMetric(apiWrites(ctx, g)-before, "idle-writes/min")

	b.ReportMetric(reaction(ctx, g, "volume-1").Seconds(), "s/reaction")
	silence(b, g, "volume-0-shard-0-1")
	g.Expect(env.Client.Delete(ctx, pod("volume-0-shard-1-1"))).To(Succeed())
	b.ReportMetric(reaction(ctx, g, "volume-2").Seconds(), "s/reaction-beside-a-silent-shard")

	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	g.Expect(err).NotTo(HaveOccurred())
	b.ReportMetric(number(g, regexp.MustCompile(`VmHWM:\s*(\d+)`).FindStringSubmatch(string(status))[1])/1024, "peak-MiB")
	b.ReportMetric(0, "ns/op")
}

func number(g Gomega, text string) float64 {
	value, err := strconv.ParseFloat(text, 64)
	g.Expect(err).NotTo(HaveOccurred())
	return value
}

func startOperatorProcess(b *testing.B, g Gomega) (pid int) {
	dir := b.TempDir()
	program, kubeconfig := filepath.Join(dir, "operator"), filepath.Join(dir, "kubeconfig")
	out, err := exec.Command("go", "build", "-o", program, testenv.Path("cmd/ecvolume-operator")).CombinedOutput()
	g.Expect(err).NotTo(HaveOccurred(), string(out))
	config, err := operatorUser.KubeConfig()
	g.Expect(err).NotTo(HaveOccurred())
	g.Expect(os.WriteFile(kubeconfig, config, 0o600)).To(Succeed())

	process := exec.CommandContext(b.Context(), program, "--kubeconfig="+kubeconfig, "--namespace="+operatorNamespace, "--image=ecvolume:dev",
		"--leader-elect=false", "--metrics-bind-address=0", "--health-probe-bind-address=0", "--zap-log-level=error")
	process.Stderr = os.Stderr
	g.Expect(process.Start()).To(Succeed())
	b.Cleanup(func() { _ = process.Wait() })
	return process.Process.Pid
}

// apiWrites is the API server's own count of the writes it has served, less those of its own leases and endpoints.
func apiWrites(ctx context.Context, g Gomega) (writes float64) {
	text, err := kubernetes.NewForConfigOrDie(env.Config).RESTClient().Get().AbsPath("/metrics").DoRaw(ctx)
	g.Expect(err).NotTo(HaveOccurred())
	for _, match := range regexp.MustCompile(`(?m)^apiserver_request_total\{(.*verb="(?:POST|PUT|PATCH|APPLY|DELETE)".*)\} (.*)$`).FindAllStringSubmatch(string(text), -1) {
		if !strings.Contains(match[1], `resource="leases"`) && !strings.Contains(match[1], `resource="endpoint`) {
			writes += number(g, match[2])
		}
	}
	g.Expect(writes).To(BeNumerically(">", 0))
	return writes
}

// reaction is the time from a PVC's deletion to its replacement's creation, which takes a survey.
func reaction(ctx context.Context, g Gomega, name string) time.Duration {
	start, replacement := time.Now(), claim(name+"-shard-0-2")
	g.Expect(env.Client.Delete(ctx, claim(name+"-shard-0-1"))).To(Succeed())
	g.Eventually(func() error { return env.Client.Get(ctx, client.ObjectKeyFromObject(replacement), replacement) }, time.Minute, 5*time.Millisecond).Should(Succeed())
	return time.Since(start)
}

// silence puts a listener that never answers in a shard's place.
func silence(b *testing.B, g Gomega, shard string) {
	ip := c.hang(shard)
	g.Expect(ip).To(HavePrefix("127."))
	listener, err := net.Listen("tcp", ip+":7420")
	g.Expect(err).NotTo(HaveOccurred())
	b.Cleanup(func() { _ = listener.Close() })
}
