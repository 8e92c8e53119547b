//go:build e2e

package e2e

import (
	"context"
	"fmt"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/test/e2e/cluster"
)

func (a *mountedApp) plugin(ctx context.Context, args ...string) (string, error) {
	return cluster.Kubectl(ctx, append(append([]string{"ecvolume"}, args...), "--namespace", a.namespace)...)
}

// startBucket runs an S3 server in a namespace of its own, and returns a function that gives a namespace its Secret.
func startBucket(ctx context.Context, node string) (addStore func(*mountedApp)) {
	GinkgoHelper()
	loadImage(ctx, "ecvolume-s3", node)
	server := newMountedApp(ctx)
	server.run(ctx, corev1.PodSpec{
		NodeName: node,
		Containers: []corev1.Container{{
			Name: "s3", Image: "ecvolume-s3:dev", Args: []string{"--port=:7070", "--access=tester", "--secret=not-a-secret", "posix", "/buckets"},
			VolumeMounts: []corev1.VolumeMount{{Name: "buckets", MountPath: "/buckets"}, {Name: "bucket", MountPath: "/buckets/backups"}},
		}},
		Volumes: []corev1.Volume{{Name: "buckets"}, {Name: "bucket"}},
	})
	return func(app *mountedApp) {
		app.kubectl(ctx, "create", "secret", "generic", "ecvolume-store", "--from-literal=URL=s3://backups/shop", "--from-literal=KEY="+strings.Repeat("5a", 32),
			"--from-literal=AWS_ENDPOINT_URL=http://"+server.pod.Status.PodIP+":7070",
			"--from-literal=AWS_ACCESS_KEY_ID=tester", "--from-literal=AWS_SECRET_ACCESS_KEY=not-a-secret")
	}
}

var _ = Describe("Snapshots", Label("snapshots"), func() {
	It("bring a running PostgreSQL back from a backup, after its namespace is gone", func(ctx SpecContext) {
		installPlugin(ctx)
		shop, elsewhere, node := newMountedApp(ctx), newMountedApp(ctx), cluster.Workers(ctx)[1]
		addStore := startBucket(ctx, node)
		addStore(shop)
		loadImage(ctx, "ecvolume-postgres", node)
		shop.startPostgres(ctx, node)
		shop.query(ctx, "CREATE TABLE commits (id int PRIMARY KEY, body text)")
		shop.mustShell(ctx, `psql --username=postgres --command 'DO $$ BEGIN FOR id IN 1..1000000 LOOP
			INSERT INTO commits VALUES (id, md5(random()::text)); COMMIT; PERFORM pg_sleep(0.02); END LOOP; END $$' >/dev/null 2>&1 &`)
		count := func(app *mountedApp) (rows int) {
			Expect(fmt.Sscan(app.query(ctx, "SELECT count(*) FROM commits"), &rows)).To(Equal(1))
			return rows
		}
		summary := func(app *mountedApp, rows int) string {
			return app.query(ctx, fmt.Sprint("SELECT count(*), md5(string_agg(body, '' ORDER BY id)) FROM commits WHERE id <= ", rows))
		}
		Eventually(ctx, count).WithArguments(shop).Should(BeNumerically(">", 20))
		Expect(shop.plugin(ctx, "backup", "create", "data-postgres-0", "monday")).To(ContainSubstring("Backed up"))
		committed := count(shop)
		Expect(shop.plugin(ctx, "backup", "create", "data-postgres-0", "tuesday")).To(ContainSubstring("Backed up"))
		Eventually(ctx, count).WithArguments(shop).Should(BeNumerically(">", count(shop)), "it goes on after the freeze")
		Expect(shop.plugin(ctx, "backup", "delete", "monday")).To(ContainSubstring("Deleted the backup"))
		want := summary(shop, committed)

		cluster.MustKubectl(ctx, "delete", "namespace", shop.namespace, "--wait=false")
		awaitObjectGone(ctx, client.ObjectKey{Name: shop.namespace}, &corev1.Namespace{})

		addStore(elsewhere)
		Expect(elsewhere.plugin(ctx, "restore", "tuesday", "data-postgres-0", "--n=4", "--k=3")).To(ContainSubstring("The copy is whole"))
		elsewhere.startPostgres(ctx, node)
		Expect(summary(elsewhere, committed)).To(Equal(want))
		Expect(elsewhere.query(ctx, "SELECT max(id) = count(*) FROM commits")).To(HavePrefix("t"))
		elsewhere.query(ctx, "CREATE EXTENSION amcheck; SELECT bt_index_check('commits_pkey', heapallindexed => true)")
		Expect(elsewhere.plugin(ctx, "backup", "verify")).To(ContainSubstring("can be restored"))
	})

	It("of Kubernetes revert a volume, outlive its PVC, and fill another", func(ctx SpecContext) {
		installPlugin(ctx)
		app := newMountedApp(ctx)
		app.claimFromClass(ctx, mountedName, "ReadWriteOnce", `parameters: {"n": "3", k: "2"}`)
		original := app.awaitProvisioned(ctx)
		app.run(ctx, mountingPod(idleScript, cluster.ControlPlane))
		app.mustShell(ctx, "echo monday >/data/file")

		manual := manifestsIn("snapshots.md")
		own := strings.NewReplacer("name: ecvolume\n", "name: "+app.namespace+"\n", "volumeSnapshotClassName: ecvolume", "volumeSnapshotClassName: "+app.namespace,
			"storageClassName: ecvolume", "storageClassName: "+app.namespace+"-"+mountedName, "name: data-monday", "name: "+mountedName)
		Expect(cluster.Apply(ctx, app.namespace, own.Replace(manual[0]))).To(Succeed())
		DeferCleanup(func(ctx context.Context) { cluster.MustKubectl(ctx, "delete", "volumesnapshotclass", app.namespace) })
		app.kubectl(ctx, "wait", "volumesnapshot/monday", "--for=jsonpath={.status.readyToUse}=true", "--timeout", cluster.Patience.String())
		app.mustShell(ctx, "echo tuesday >/data/file")
		Expect(app.plugin(ctx, "snapshot", "revert", mountedName, "monday", "--yes")).Error().To(MatchError(ContainSubstring("is in use")))
		app.stop(ctx)
		Expect(app.plugin(ctx, "snapshot", "create", mountedName, "tuesday")).To(ContainSubstring("Took"))
		Expect(app.plugin(ctx, "snapshot", "revert", mountedName, "monday", "--yes")).To(ContainSubstring("Reverted"))
		app.run(ctx, mountingPod(idleScript, cluster.ControlPlane))
		Expect(app.mustShell(ctx, "cat /data/file; rm /data/file")).To(HavePrefix("monday"))
		Expect(app.plugin(ctx, "snapshot", "delete", mountedName, "tuesday")).To(ContainSubstring("Deleted"))

		By("deleting the PVC")
		app.kubectl(ctx, "delete", "deployment/data", "pvc/data")
		awaitObjectGone(ctx, client.ObjectKey{Name: original.Name}, &corev1.PersistentVolume{})
		app.awaitEvent(ctx, original.Name, "deleted with its last snapshot")
		Expect(cluster.Apply(ctx, app.namespace, own.Replace(manual[1]))).To(Succeed())
		app.run(ctx, mountingPod(idleScript, cluster.ControlPlane))
		Expect(app.mustShell(ctx, "cat /data/file")).To(HavePrefix("monday"))
		app.kubectl(ctx, "delete", "volumesnapshot", "monday")
		awaitObjectGone(ctx, original, &v1alpha1.ECVolume{})
	})
})
