//go:build e2e

package e2e

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/test/e2e/cluster"
)

func loadImage(ctx context.Context, name, node string) {
	GinkgoHelper()
	hack, archive := filepath.Join(cluster.Repository, "hack"), filepath.Join(GinkgoT().TempDir(), "image.tar")
	for _, command := range [][]string{{"image.sh", name, archive}, {"cluster.sh", "load", archive, node}} {
		output, err := exec.CommandContext(ctx, filepath.Join(hack, command[0]), command[1:]...).CombinedOutput()
		Expect(err).NotTo(HaveOccurred(), "%s", output)
	}
}

// manifestsIn returns the YAML blocks of one of the manual's pages.
func manifestsIn(name string) []string {
	GinkgoHelper()
	page, err := os.ReadFile(filepath.Join(cluster.Repository, "docs", name))
	Expect(err).NotTo(HaveOccurred())
	blocks := strings.Split(string(page), "```yaml\n")[1:]
	for i := range blocks {
		blocks[i], _, _ = strings.Cut(blocks[i], "```")
	}
	return blocks
}

// startPostgres runs the manual's StatefulSet on a node that has its image.
func (a *mountedApp) startPostgres(ctx context.Context, node string) {
	GinkgoHelper()
	manifest := manifestsIn("postgresql.md")[0]
	for written, here := range map[string]string{
		"image: postgres:17":         "image: ecvolume-postgres:dev",
		"storageClassName: ecvolume": "storageClassName: " + a.newClass(ctx, "postgres", `parameters: {"n": "3", k: "2"}`),
		"      containers:":          "      nodeSelector: {kubernetes.io/hostname: " + node + "}\n      containers:",
	} {
		Expect(manifest).To(ContainSubstring(written))
		manifest = strings.Replace(manifest, written, here, 1)
	}
	a.kubectl(ctx, "create", "secret", "generic", "postgres", "--from-literal", "password=secret")
	Expect(cluster.Apply(ctx, a.namespace, manifest)).To(Succeed())
	a.awaitNewPostgres(ctx)
}

func (a *mountedApp) awaitNewPostgres(ctx context.Context) {
	GinkgoHelper()
	Eventually(ctx, func(g Gomega) {
		var pod corev1.Pod
		g.Expect(cluster.Client.Get(ctx, client.ObjectKey{Namespace: a.namespace, Name: "postgres-0"}, &pod)).To(Succeed())
		g.Expect(pod.UID).NotTo(Equal(a.pod.UID))
		g.Expect(pod.Status.ContainerStatuses).To(ConsistOf(HaveField("Ready", true)))
		a.pod = pod
	}).Should(Succeed())
}

func (a *mountedApp) query(ctx context.Context, sql string) string {
	GinkgoHelper()
	return a.kubectl(ctx, "exec", a.pod.Name, "--", "psql", "--username=postgres", "--quiet", "--tuples-only", "--no-align", "--command", sql)
}

var _ = Describe("The manual's PostgreSQL", Label("mounting", "uninterrupted"), func() {
	It("only pauses while its engine is killed again and again", func(ctx SpecContext) {
		kills, err := strconv.Atoi(cmp.Or(os.Getenv("ENGINE_KILLS"), "10"))
		Expect(err).NotTo(HaveOccurred())
		app, node := newMountedApp(ctx), cluster.Workers(ctx)[0]
		loadImage(ctx, "ecvolume-postgres", node)
		app.startPostgres(ctx, node)
		generation := app.generation(ctx)
		app.kubectl(ctx, "exec", app.pod.Name, "--", "pgbench", "--username=postgres", "--initialize", "--quiet", "postgres")
		const load = `while [ ! -e /tmp/stop ]; do
			pgbench --username=postgres --client=2 --transactions=50 --no-vacuum postgres >/dev/null
			echo done
		done`
		var rounds string
		loaded := make(chan error, 1)
		go func() {
			var err error
			rounds, err = app.shell(ctx, load)
			loaded <- err
		}()

		device := app.mustShell(ctx, "findmnt --noheadings --output SOURCE --target $PGDATA")
		var pauses []time.Duration
		for range kills {
			pauses = append(pauses, app.killEngine(ctx, device))
			time.Sleep(rand.N(300 * time.Millisecond))
		}
		app.mustShell(ctx, "touch /tmp/stop")
		Eventually(ctx, loaded).Should(Receive(Succeed()))
		slices.Sort(pauses)
		AddReportEntry("median and longest pause", []time.Duration{pauses[len(pauses)/2], pauses[len(pauses)-1]})
		Expect(app.generation(ctx)).To(Equal(generation))
		Expect(app.kubectl(ctx, "logs", app.pod.Name)).NotTo(MatchRegexp("PANIC|ERROR|automatic recovery"))

		By("reading it all back through another attachment")
		app.kubectl(ctx, "scale", "statefulset/postgres", "--replicas=0")
		Eventually(ctx, app.attachments).Should(BeEmpty())
		app.kubectl(ctx, "scale", "statefulset/postgres", "--replicas=1")
		app.awaitNewPostgres(ctx)
		Expect(app.query(ctx, "SELECT count(*), sum(delta) = (SELECT sum(abalance) FROM pgbench_accounts) FROM pgbench_history")).
			To(Equal(fmt.Sprint(100*strings.Count(rounds, "done"), "|t")))
		app.query(ctx, "CREATE EXTENSION amcheck; SELECT bt_index_check('pgbench_accounts_pkey', heapallindexed => true)")
	})
})
