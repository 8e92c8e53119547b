package cluster

import (
	"context"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
)

// A namespace starts with at least this many unused PVs on every worker.
const fewestSpareDisks = 12

// NewNamespace makes a namespace that lasts until the spec ends, and whose state is printed if the spec fails.
func NewNamespace(ctx context.Context) string {
	GinkgoHelper()
	replenishDisks(ctx)
	namespace := &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{GenerateName: "e2e-"}}
	Expect(Client.Create(ctx, namespace)).To(Succeed())
	DeferCleanup(func(ctx context.Context) {
		Expect(client.IgnoreNotFound(Client.Delete(ctx, namespace))).To(Succeed())
	})
	Eventually(ctx, func() error {
		return Client.Get(ctx, client.ObjectKey{Namespace: namespace.Name, Name: "default"}, &corev1.ServiceAccount{})
	}).Should(Succeed())
	namespaces = append(namespaces, namespace.Name)
	DeferCleanup(func() { namespaces = namespaces[:len(namespaces)-1] })
	return namespace.Name
}

// namespaces are those of the running spec.
var namespaces []string

// DescribeFailure prints the state of a failed spec's namespaces. It must run before anything is cleaned up.
func DescribeFailure(ctx context.Context) {
	if !CurrentSpecReport().Failed() {
		return
	}
	show := func(args ...string) string {
		output, err := Kubectl(ctx, args...)
		if err != nil {
			output += err.Error()
		}
		GinkgoWriter.Printf("\n$ kubectl %s\n%s\n", strings.Join(args, " "), output)
		return output
	}
	show("get", "nodes")
	show("-n", OperatorNamespace, "get", "pods", "-o", "wide")
	operatorLog, _ := Kubectl(ctx, "-n", OperatorNamespace, "logs", "deployment/ecvolume-operator")
	keeperLogs, _ := Kubectl(ctx, "-n", OperatorNamespace, "logs", "--selector=app.kubernetes.io/component=engines", "--tail=-1", "--request-timeout=3s", "--ignore-errors")
	for _, namespace := range namespaces {
		show("-n", namespace, "get", "ecvolumes,ecsnapshots,ecbackups", "-o", "yaml")
		show("-n", namespace, "get", "pods,pvc,jobs,pdb", "-o", "wide")
		show("-n", namespace, "events")
		pods, _ := Kubectl(ctx, "-n", namespace, "get", "pods", "-o", "name")
		for pod := range strings.FieldsSeq(pods) {
			show("-n", namespace, "logs", "--tail", "20", "--request-timeout", "3s", pod)
		}
		GinkgoWriter.Println("\nThe logs of the operator and the engines:")
		for line := range strings.Lines(operatorLog + "\n" + keeperLogs) {
			if strings.Contains(line, namespace) {
				GinkgoWriter.Print(line)
			}
		}
	}
}

func replenishDisks(ctx context.Context) {
	GinkgoHelper()
	var disks corev1.PersistentVolumeList
	Expect(Client.List(ctx, &disks)).To(Succeed())
	spare := map[string]int{}
	for _, disk := range disks.Items {
		if disk.Status.Phase == corev1.VolumeAvailable && disk.Spec.StorageClassName == StorageClass {
			spare[disk.Labels["node"]]++
		}
	}
	for _, worker := range Workers(ctx) {
		if spare[worker] < fewestSpareDisks {
			mustScript(ctx, "add-disks")
			return
		}
	}
}

// Disk is the PV behind a claim of StorageClass.
type Disk struct {
	Name, Node, Path string
}

// DiskOf finds the disk that a claim is bound to.
func DiskOf(ctx context.Context, namespace, claimName string) Disk {
	GinkgoHelper()
	var claim corev1.PersistentVolumeClaim
	Expect(Client.Get(ctx, client.ObjectKey{Namespace: namespace, Name: claimName}, &claim)).To(Succeed())
	var disk corev1.PersistentVolume
	Expect(Client.Get(ctx, client.ObjectKey{Name: claim.Spec.VolumeName}, &disk)).To(Succeed())
	return Disk{Name: disk.Name, Node: disk.Labels["node"], Path: disk.Spec.Local.Path}
}
