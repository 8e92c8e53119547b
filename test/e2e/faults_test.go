//go:build e2e

package e2e

import (
	"cmp"
	"context"
	"path"
	"slices"
	"strconv"
	"strings"
	"sync"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/kube/names"
	"github.com/ecvolume/ecvolume/test/e2e/cluster"
)

// crawl is a bandwidth at which a repair outlasts any spec. It holds the repair in mid-course until hurry is called.
const crawl = "16Ki"

func (v testVolume) limitRepairs(ctx context.Context, bandwidth string) {
	GinkgoHelper()
	v.patch(ctx, `{"spec": {"repair": {"maxBandwidth": "`+bandwidth+`"}}}`)
}

func (v testVolume) hurry(ctx context.Context) {
	GinkgoHelper()
	v.patch(ctx, `{"spec": {"repair": {"maxBandwidth": null}}}`)
}

func (v testVolume) disk(ctx context.Context, index int) cluster.Disk {
	GinkgoHelper()
	return cluster.DiskOf(ctx, v.Namespace, v.shard(ctx, index).Name)
}

func runOn(ctx context.Context, node string, command ...string) string {
	GinkgoHelper()
	output, err := cluster.OnNode(ctx, node, command...)
	Expect(err).NotTo(HaveOccurred())
	return output
}

// killPod sends SIGKILL to a running pod's first container.
func killPod(ctx context.Context, key client.ObjectKey) {
	GinkgoHelper()
	var pod corev1.Pod
	Expect(cluster.Client.Get(ctx, key, &pod)).To(Succeed())
	container := strings.TrimPrefix(pod.Status.ContainerStatuses[0].ContainerID, "containerd://")
	runOn(ctx, pod.Spec.NodeName, "ctr", "--namespace", "k8s.io", "tasks", "kill", "--signal", "KILL", container)
}

func (v testVolume) shardKey(ctx context.Context, index int) client.ObjectKey {
	GinkgoHelper()
	return client.ObjectKey{Namespace: v.Namespace, Name: v.shard(ctx, index).Name}
}

// unplug takes a shard's disk away from its node. No pod can start on it until the returned function is called.
func (v testVolume) unplug(ctx context.Context, index int) (plugIn func()) {
	GinkgoHelper()
	disk := v.disk(ctx, index)
	runOn(ctx, disk.Node, "mv", disk.Path, disk.Path+".unplugged")
	cluster.MustKubectl(ctx, "-n", v.Namespace, "delete", "pod", v.shard(ctx, index).Name, "--now", "--wait=false")
	v.awaitState(ctx, index, v1alpha1.ShardUnreachable)
	return func() {
		GinkgoHelper()
		runOn(ctx, disk.Node, "mv", disk.Path+".unplugged", disk.Path)
		// The kubelet has been backing off from the missing disk, and would take its time.
		cluster.MustKubectl(ctx, "-n", v.Namespace, "delete", "pod", v.shard(ctx, index).Name, "--now", "--wait=false")
	}
}

// destroy unplugs the shards' disks for good, and then deletes their PVs together.
func (v testVolume) destroy(ctx context.Context, indexes ...int) {
	GinkgoHelper()
	var disks []cluster.Disk
	for _, index := range indexes {
		disks = append(disks, v.disk(ctx, index))
		v.unplug(ctx, index)
	}
	for _, disk := range disks {
		deleteDisk(ctx, disk)
	}
}

func deleteDisk(ctx context.Context, disk cluster.Disk) {
	GinkgoHelper()
	Expect(cluster.Client.Delete(ctx, &corev1.PersistentVolume{ObjectMeta: metav1.ObjectMeta{Name: disk.Name}})).To(Succeed())
}

// blank empties a shard's disk under its pod, which then restarts.
func (v testVolume) blank(ctx context.Context, index int) {
	GinkgoHelper()
	disk := v.disk(ctx, index)
	runOn(ctx, disk.Node, "mv", path.Join(disk.Path, "shard"), disk.Path+".wiped")
	killPod(ctx, v.shardKey(ctx, index))
}

// awaitRepairPod waits for a running repair pod other than the given ones.
func (v testVolume) awaitRepairPod(ctx context.Context, earlier ...corev1.Pod) corev1.Pod {
	GinkgoHelper()
	running := []OmegaMatcher{HaveField("Status.Phase", corev1.PodRunning), HaveField("DeletionTimestamp", BeNil())}
	for _, pod := range earlier {
		running = append(running, Not(HaveField("UID", pod.UID)))
	}
	var found corev1.Pod
	Eventually(ctx, v.pods).WithArguments(names.RepairComponent).Should(ContainElement(And(running...), &found))
	return found
}

// awaitRebuilding waits until a shard's second disk has been admitted and is being filled.
func (v testVolume) awaitRebuilding(ctx context.Context, index int) {
	GinkgoHelper()
	Eventually(ctx, v.shard).WithArguments(index).Should(And(
		HaveField("Incarnation", BeEquivalentTo(2)), HaveField("State", v1alpha1.ShardBehind)))
}

// recordRepairs collects the repairs that end from now on, since the status has only the last one.
func (v testVolume) recordRepairs(ctx context.Context) func() []v1alpha1.RepairStatus {
	GinkgoHelper()
	seen := cmp.Or(v.status(ctx).LastRepair, &v1alpha1.RepairStatus{}).JobUID
	changes, err := cluster.Client.Watch(context.WithoutCancel(ctx), &v1alpha1.ECVolumeList{},
		client.InNamespace(v.Namespace), client.MatchingFields{"metadata.name": v.Name})
	Expect(err).NotTo(HaveOccurred())
	DeferCleanup(changes.Stop)

	var mutex sync.Mutex
	var repairs []v1alpha1.RepairStatus
	go func() {
		for change := range changes.ResultChan() {
			object, ok := change.Object.(*v1alpha1.ECVolume)
			if !ok || object.Status.LastRepair == nil {
				continue
			}
			mutex.Lock()
			if last := *object.Status.LastRepair; last.JobUID != seen {
				repairs, seen = append(repairs, last), last.JobUID
			}
			mutex.Unlock()
		}
	}()
	return func() []v1alpha1.RepairStatus {
		mutex.Lock()
		defer mutex.Unlock()
		return slices.Clone(repairs)
	}
}

// firstRepair waits for the first of the recorded repairs, which must have succeeded.
func firstRepair(ctx context.Context, repairs func() []v1alpha1.RepairStatus) v1alpha1.RepairStatus {
	GinkgoHelper()
	Eventually(ctx, repairs).ShouldNot(BeEmpty())
	first := repairs()[0]
	Expect(first.Error).To(BeEmpty())
	return first
}

func bytesOn(ctx context.Context, disk cluster.Disk) int {
	GinkgoHelper()
	size, err := strconv.Atoi(strings.Fields(runOn(ctx, disk.Node, "du", "--summarize", "--bytes", "--exclude=*.tmp", disk.Path))[0])
	Expect(err).NotTo(HaveOccurred())
	return size
}
