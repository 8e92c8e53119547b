package ecvolume_test

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"github.com/onsi/gomega/types"
	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	eventsv1 "k8s.io/api/events/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	apitypes "k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/yaml"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

const dataBytes = 1 << 20

// Each spec has a cluster of eight nodes and an operator to itself.
var (
	ctx = context.Background()
	c   *cluster
	op  *operator
)

var _ = BeforeEach(func() {
	c = newCluster(ctx, Default, GinkgoT().TempDir(), 8)
	stopCluster := c.run(50 * time.Millisecond)
	op = startOperator("ecvolume:old")
	DeferCleanup(func() {
		op.stop()
		stopCluster()
		c.kill(func(*container) bool { return true })
		var volumes v1alpha1.ECVolumeList
		Expect(env.Client.List(ctx, &volumes, client.InNamespace(c.name))).To(Succeed())
		for i := range volumes.Items {
			status, _ := yaml.Marshal(volumes.Items[i].Status)
			GinkgoWriter.Println(string(status), strings.Join(events(), "\n"))
			patch(&volumes.Items[i], `{"metadata":{"finalizers":null}}`)
		}
		// The next spec's operator would see their deletion through, by Jobs that no kubelet runs.
		var backups v1alpha1.ECBackupList
		Expect(env.Client.List(ctx, &backups, client.InNamespace(c.name))).To(Succeed())
		for i := range backups.Items {
			patch(&backups.Items[i], `{"metadata":{"finalizers":null}}`)
		}
		for _, kind := range []client.Object{&v1alpha1.ECVolume{}, &v1alpha1.ECSchedule{}, &v1alpha1.ECBackup{}, &v1alpha1.ECSnapshot{}, &batchv1.Job{}} {
			Expect(env.Client.DeleteAllOf(ctx, kind, client.InNamespace(c.name), client.PropagationPolicy(metav1.DeletePropagationBackground))).To(Succeed())
		}
	})
})

// volume is an ECVolume in the spec's namespace, by name.
type volume string

func (c *cluster) manifest(name string) *v1alpha1.ECVolume {
	return &v1alpha1.ECVolume{
		ObjectMeta: metav1.ObjectMeta{Namespace: c.name, Name: name},
		Spec:       v1alpha1.ECVolumeSpec{BareN: 6, K: 4, Capacity: resource.MustParse("16Mi"), StorageClassName: new(c.name)},
	}
}

func apply(name string, changes ...func(*v1alpha1.ECVolumeSpec)) volume {
	GinkgoHelper()
	manifest := c.manifest(name)
	for _, change := range changes {
		change(&manifest.Spec)
	}
	Expect(env.Client.Create(ctx, manifest)).To(Succeed())
	return volume(name)
}

func noGrace(spec *v1alpha1.ECVolumeSpec) { spec.Repair.NodeLossGracePeriod = &metav1.Duration{} }

// filled returns a healthy volume with data in it.
func filled(name string, changes ...func(*v1alpha1.ECVolumeSpec)) volume {
	GinkgoHelper()
	v := apply(name, changes...)
	Eventually(v.status).Should(beWhole())
	v.write()
	return v
}

func objectMeta(name string) metav1.ObjectMeta {
	return metav1.ObjectMeta{Namespace: c.name, Name: name}
}
func pod(name string) *corev1.Pod { return &corev1.Pod{ObjectMeta: objectMeta(name)} }

func claim(name string) *corev1.PersistentVolumeClaim {
	return &corev1.PersistentVolumeClaim{ObjectMeta: objectMeta(name)}
}

func read[T client.Object](object T) T {
	GinkgoHelper()
	Expect(env.Client.Get(ctx, client.ObjectKeyFromObject(object), object)).To(Succeed())
	return object
}

func patch(object client.Object, merge string) {
	GinkgoHelper()
	Expect(env.Client.Patch(ctx, object, client.RawPatch(apitypes.MergePatchType, []byte(merge)))).To(Succeed())
}

func remove(object client.Object) {
	GinkgoHelper()
	Expect(env.Client.Delete(ctx, object)).To(Succeed())
}

// living returns a function that names the objects of a kind that are not being deleted.
func living(list client.ObjectList, options ...client.ListOption) func() []string {
	return func() (found []string) {
		Expect(env.Client.List(ctx, list, append([]client.ListOption{client.InNamespace(c.name)}, options...)...)).To(Succeed())
		Expect(meta.EachListItem(list, func(item runtime.Object) error {
			if object := item.(client.Object); object.GetDeletionTimestamp() == nil {
				found = append(found, object.GetName())
			}
			return nil
		})).To(Succeed())
		return found
	}
}

func claims() []string { return living(&corev1.PersistentVolumeClaimList{})() }

func shardPods() []string {
	return living(&corev1.PodList{}, client.MatchingLabels{names.ComponentLabel: names.ShardComponent})()
}

func events() (found []string) {
	var list eventsv1.EventList
	Expect(env.Client.List(ctx, &list, client.InNamespace(c.name))).To(Succeed())
	for _, event := range list.Items {
		found = append(found, event.Reason+": "+event.Note)
	}
	return found
}

func ranJobs() (jobs []batchv1.Job) {
	c.locked(func() { jobs = slices.Clone(c.ranJobs) })
	return jobs
}

func holdJobs()    { c.locked(func() { c.holdJobs = true }) }
func releaseJobs() { c.locked(func() { c.holdJobs = false }); c.wake() }

// tamper changes shards' disks while their containers are down.
func tamper(change func(dir string), shards ...string) {
	c.locked(func() {
		c.kill(func(container *container) bool { return slices.Contains(shards, container.pod) })
		for _, shard := range shards {
			change(c.disk(shard))
		}
	})
}

func wipe(dir string) { Expect(os.RemoveAll(dir)).To(Succeed()) }

func (v volume) object() *v1alpha1.ECVolume {
	return &v1alpha1.ECVolume{ObjectMeta: objectMeta(string(v))}
}

func (v volume) status() v1alpha1.ECVolumeStatus { return read(v.object()).Status }

func (v volume) nodes(indexes ...int) (nodes []string) {
	for _, i := range indexes {
		nodes = append(nodes, v.status().Shards[i].Node)
	}
	return nodes
}

func (v volume) powerOff(indexes ...int) (powerOn func()) {
	nodes := v.nodes(indexes...)
	c.power(ctx, corev1.ConditionUnknown, nodes...)
	return func() { c.power(ctx, corev1.ConditionTrue, nodes...) }
}

func (v volume) delete() {
	GinkgoHelper()
	remove(v.object())
	Eventually(living(&v1alpha1.ECVolumeList{})).ShouldNot(ContainElement(string(v)))
	Eventually(env.Client.Get).WithArguments(ctx, client.ObjectKeyFromObject(v.object()), v.object()).Should(MatchError(ContainSubstring("not found")))
}

// use runs a command as the volume's owner would, with what the status and the client Secret hold.
func (v volume) use(without []int, args ...string) {
	GinkgoHelper()
	keys, err := c.project(ctx, names.ClientSecret(string(v)))
	Expect(err).NotTo(HaveOccurred())
	status := v.status()
	addresses := status.Addresses()
	for _, i := range without {
		addresses[i] = ""
	}
	Expect(ecvolumeCommand(ctx, append(args, "--shards="+strings.Join(addresses, ","), "--volume-id="+status.VolumeID,
		"--tls-ca="+keys+"/ca.crt", "--tls-cert="+keys+"/tls.crt", "--tls-key="+keys+"/tls.key")...)).To(Succeed())
}

func (v volume) file(suffix string) string { return filepath.Join(c.dir, string(v)+suffix) }

func (v volume) write() {
	GinkgoHelper()
	data := make([]byte, dataBytes)
	_, _ = rand.Read(data)
	Expect(os.WriteFile(v.file(".in"), data, 0o600)).To(Succeed())
	v.use(nil, "import", v.file(".in"))
}

// verify reads the data back without the last n-k shards, so that a rebuilt one cannot go unread.
func (v volume) verify() {
	GinkgoHelper()
	v.use([]int{4, 5}, "export", fmt.Sprint("--length=", dataBytes), v.file(".out"))
	sum := func(suffix string) [32]byte {
		data, err := os.ReadFile(v.file(suffix))
		Expect(err).NotTo(HaveOccurred())
		return sha256.Sum256(data)
	}
	Expect(sum(".out")).To(Equal(sum(".in")))
	Expect(os.Remove(v.file(".out"))).To(Succeed())
}

func haveCondition(kind, reason string) types.GomegaMatcher {
	return HaveField("Conditions", ContainElement(SatisfyAll(HaveField("Type", kind), HaveField("Reason", reason))))
}

// beWhole matches a healthy volume that has each of the given shards.
func beWhole(shards ...string) types.GomegaMatcher {
	matchers := []types.GomegaMatcher{HaveField("Phase", v1alpha1.PhaseHealthy), haveCondition(v1alpha1.ConditionRedundant, "Redundant")}
	for _, shard := range shards {
		matchers = append(matchers, HaveField("Shards", ContainElement(HaveField("Name", shard))))
	}
	return SatisfyAll(matchers...)
}

func haveArgs(args ...string) types.GomegaMatcher {
	return HaveField("Spec.Template.Spec.Containers", ConsistOf(HaveField("Args", ContainElements(args))))
}

func haveGate(status corev1.ConditionStatus) types.GomegaMatcher {
	return HaveField("Status.Conditions", ContainElement(SatisfyAll(HaveField("Type", BeEquivalentTo(names.CurrentGate)), HaveField("Status", status))))
}
