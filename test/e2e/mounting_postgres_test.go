//go:build e2e

package e2e

import (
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

var _ = Describe("The manual's PostgreSQL", Label("mounting"), func() {
	It("keeps its commits when its attachment pod is killed", func(ctx SpecContext) {
		app, node := newMountedApp(ctx), cluster.Workers(ctx)[0]
		hack, archive := filepath.Join(cluster.Repository, "hack"), filepath.Join(GinkgoT().TempDir(), "image.tar")
		for _, command := range [][]string{{"image.sh", "ecvolume-postgres", archive}, {"cluster.sh", "load", archive, node}} {
			output, err := exec.CommandContext(ctx, filepath.Join(hack, command[0]), command[1:]...).CombinedOutput()
			Expect(err).NotTo(HaveOccurred(), "%s", output)
		}

		page, err := os.ReadFile(filepath.Join(cluster.Repository, "docs", "postgresql.md"))
		Expect(err).NotTo(HaveOccurred())
		_, manifest, _ := strings.Cut(string(page), "```yaml\n")
		manifest, _, _ = strings.Cut(manifest, "```")
		for written, here := range map[string]string{
			"image: postgres:17":         "image: ecvolume-postgres:dev",
			"storageClassName: ecvolume": "storageClassName: " + app.newClass(ctx, "postgres", `parameters: {"n": "3", k: "2"}`),
			"      containers:":          "      nodeSelector: {kubernetes.io/hostname: " + node + "}\n      containers:",
		} {
			Expect(manifest).To(ContainSubstring(written))
			manifest = strings.Replace(manifest, written, here, 1)
		}
		app.kubectl(ctx, "create", "secret", "generic", "postgres", "--from-literal", "password=secret")
		Expect(cluster.Apply(ctx, app.namespace, manifest)).To(Succeed())

		awaitNewPod := func() {
			Eventually(ctx, func(g Gomega) {
				var pod corev1.Pod
				g.Expect(cluster.Client.Get(ctx, client.ObjectKey{Namespace: app.namespace, Name: "postgres-0"}, &pod)).To(Succeed())
				g.Expect(pod.UID).NotTo(Equal(app.pod.UID))
				g.Expect(pod.Status.ContainerStatuses).To(ConsistOf(HaveField("Ready", true)))
				app.pod = pod
			}).Should(Succeed())
		}
		query := func(sql string) string {
			return app.kubectl(ctx, "exec", app.pod.Name, "--", "psql", "--username=postgres", "--quiet", "--tuples-only", "--no-align", "--command", sql)
		}
		const summary = "SELECT count(*), md5(string_agg(body, '' ORDER BY id)) FROM commits"
		awaitNewPod()
		query("CREATE TABLE commits (id int PRIMARY KEY, body text)")
		query("DO $$ BEGIN FOR id IN 1..200 LOOP INSERT INTO commits VALUES (id, md5(random()::text)); COMMIT; END LOOP; END $$")
		committed := query(summary)
		Expect(committed).To(HavePrefix("200|"))

		killPod(ctx, client.ObjectKeyFromObject(app.attachmentPod(ctx)))
		awaitNewPod()
		Expect(app.kubectl(ctx, "logs", app.pod.Name)).To(ContainSubstring("automatic recovery in progress"))
		Expect(query(summary)).To(Equal(committed))
		query("CREATE EXTENSION amcheck; SELECT bt_index_check('commits_pkey', heapallindexed => true)")
	})
})
