//go:build e2e

package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	corev1 "k8s.io/api/core/v1"

	"github.com/ecvolume/ecvolume/test/e2e/cluster"
)

var _ = It("The manual's commands get the files back from k shard directories", Label("operating"), func(ctx SpecContext) {
	manual, err := os.ReadFile(filepath.Join(cluster.Repository, "docs", "getting-started.md"))
	Expect(err).NotTo(HaveOccurred())
	drill := regexp.MustCompile("(?s)## When the cluster is gone.*?```sh\n(.*?)```").FindSubmatch(manual)
	Expect(drill).To(HaveLen(2))

	app := newMountedApp(ctx)
	app.applyVolume(ctx, "n: 6, k: 4, capacity: 64Mi")
	shards := app.awaitRedundant(ctx).Status.Shards
	app.run(ctx, mountingPod(idleScript, cluster.ControlPlane))
	sums := app.mustShell(ctx, "cd /data; mkdir photos; for i in {1..20}; do head -c $((i * 20000)) /dev/urandom >photos/$i; done; sha256sum photos/*")
	app.stop(ctx)
	app.awaitRedundant(ctx)

	// This pod stands for the one machine that is left. It has no key of the volume's, and talks only to itself.
	rescuer := toolPod(cluster.NewNamespace(ctx))
	rescuer.Spec.Volumes = []corev1.Volume{{Name: "dev", VolumeSource: corev1.VolumeSource{HostPath: &corev1.HostPathVolumeSource{Path: "/dev"}}}}
	container := &rescuer.Spec.Containers[0]
	container.SecurityContext = &corev1.SecurityContext{Privileged: new(true), RunAsUser: new(int64(0))}
	container.VolumeMounts, container.TerminationMessagePath = []corev1.VolumeMount{{Name: "dev", MountPath: "/dev"}}, "/termination-log"
	startPod(ctx, rescuer)
	for _, i := range []int{1, 2, 4, 5} {
		disk := cluster.DiskOf(ctx, app.namespace, shards[i].Name)
		archive := runOn(ctx, disk.Node, "bash", "-o", "pipefail", "-c", `tar -C "$0/shard" -c . | base64`, disk.Path)
		Expect(cluster.ExecWithInput(ctx, rescuer.Namespace, rescuer.Name, archive,
			"bash", "-c", `mkdir "$0" && base64 -d | tar -C "$0" -x`, fmt.Sprint("copy", i))).To(BeEmpty())
	}
	cluster.MustKubectl(ctx, "delete", "namespace", app.namespace, "--wait=false")

	Expect(cluster.Exec(ctx, rescuer.Namespace, rescuer.Name, "bash", "-ec",
		"trap 'kill $(jobs -p)' EXIT; {\n"+string(drill[1])+"} >&2; (cd /mnt; sha256sum photos/*); umount /mnt")).To(Equal(sums))
})
