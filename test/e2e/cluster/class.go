package cluster

import (
	"context"
	"os"
	"path/filepath"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	storagev1 "k8s.io/api/storage/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/rand"
	"sigs.k8s.io/controller-runtime/pkg/client"
)

// NewClass makes a StorageClass of local disks that lasts until the spec ends. It has no disks yet.
func NewClass(ctx context.Context, name string) {
	GinkgoHelper()
	class := &storagev1.StorageClass{
		ObjectMeta:        metav1.ObjectMeta{Name: name},
		Provisioner:       "kubernetes.io/no-provisioner",
		VolumeBindingMode: new(storagev1.VolumeBindingWaitForFirstConsumer),
	}
	Expect(Client.Create(ctx, class)).To(Succeed())
	DeferCleanup(func(ctx context.Context) { Expect(client.IgnoreNotFound(Client.Delete(ctx, class))).To(Succeed()) })
}

// AddDisks gives each of the nodes one more PV of a class.
func AddDisks(ctx context.Context, class string, nodes ...string) {
	GinkgoHelper()
	template, err := os.ReadFile(filepath.Join(Repository, "hack", "cluster", "disk.yaml"))
	Expect(err).NotTo(HaveOccurred())
	var manifest strings.Builder
	for _, node := range nodes {
		name := class + "-" + rand.String(8)
		mustScript(ctx, "exec", node, "mkdir", "/var/lib/disks/"+name)
		manifest.WriteString(strings.NewReplacer("DISK", name, "NODE", node, StorageClass, class).Replace(string(template)))
	}
	Expect(Apply(ctx, metav1.NamespaceDefault, manifest.String())).To(Succeed())
}
