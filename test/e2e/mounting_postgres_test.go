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

var _ = Describe("The manual's PostgreSQL", Label("mounting"), func() {
	It("keeps its commits when its attachment pod is killed", func(ctx SpecContext) {
		app, node := newMountedApp(ctx), cluster.Workers(ctx)[0]
		loadImage(ctx, "ecvolume-postgres", node)
		app.startPostgres(ctx, node)
		const summary = "SELECT count(*), md5(string_agg(body, '' ORDER BY id)) FROM commits"
		app.query(ctx, "CREATE TABLE commits (id int PRIMARY KEY, body text)")
		app.query(ctx, "DO $$ BEGIN FOR id IN 1..200 LOOP INSERT INTO commits VALUES (id, md5(random()::text)); COMMIT; END LOOP; END $$")
		committed := app.query(ctx, summary)
		Expect(committed).To(HavePrefix("200|"))

		killPod(ctx, client.ObjectKeyFromObject(app.attachmentPod(ctx)))
		app.awaitNewPostgres(ctx)
		Expect(app.kubectl(ctx, "logs", app.pod.Name)).To(ContainSubstring("automatic recovery in progress"))
		Expect(app.query(ctx, summary)).To(Equal(committed))
		app.query(ctx, "CREATE EXTENSION amcheck; SELECT bt_index_check('commits_pkey', heapallindexed => true)")
	})
})
