//go:build e2e

package e2e

import (
	"context"
	"fmt"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/rand"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/kube/names"
	"github.com/ecvolume/ecvolume/test/e2e/cluster"
)

// testVolume is an ECVolume under test.
type testVolume struct {
	client.ObjectKey
	spec v1alpha1.ECVolumeSpec
}

func smallSpec(n, k int32) v1alpha1.ECVolumeSpec {
	return v1alpha1.ECVolumeSpec{N: n, K: k, Capacity: resource.MustParse("256Mi")}
}

func durationOf(d time.Duration) *metav1.Duration { return &metav1.Duration{Duration: d} }

func quantityOf(text string) *resource.Quantity { return new(resource.MustParse(text)) }

// applyVolume makes an ECVolume, and does not wait for it.
func applyVolume(ctx context.Context, namespace, name string, spec v1alpha1.ECVolumeSpec) testVolume {
	GinkgoHelper()
	object := &v1alpha1.ECVolume{ObjectMeta: metav1.ObjectMeta{Namespace: namespace, Name: name}, Spec: spec}
	Expect(cluster.Client.Create(ctx, object)).To(Succeed())
	return testVolume{ObjectKey: client.ObjectKeyFromObject(object), spec: spec}
}

// volumeInUse makes a volume in a namespace of its own, with a writer at work on it.
func volumeInUse(ctx context.Context, spec v1alpha1.ECVolumeSpec) (testVolume, *testWriter) {
	GinkgoHelper()
	v := applyVolume(ctx, cluster.NewNamespace(ctx), "data", spec)
	return v, startWriter(ctx, v)
}

func (v testVolume) status(ctx context.Context) v1alpha1.ECVolumeStatus {
	GinkgoHelper()
	var object v1alpha1.ECVolume
	Expect(cluster.Client.Get(ctx, v.ObjectKey, &object)).To(Succeed())
	return object.Status
}

func (v testVolume) shard(ctx context.Context, index int) v1alpha1.ShardStatus {
	GinkgoHelper()
	return v.status(ctx).Shards[index]
}

func (v testVolume) shardNodes(ctx context.Context) (nodes []string) {
	GinkgoHelper()
	for _, shard := range v.status(ctx).Shards {
		nodes = append(nodes, shard.Node)
	}
	return nodes
}

func (v testVolume) condition(ctx context.Context, kind string) metav1.Condition {
	GinkgoHelper()
	if condition := meta.FindStatusCondition(v.status(ctx).Conditions, kind); condition != nil {
		return *condition
	}
	return metav1.Condition{}
}

// awaitFalse waits until a condition is false for the given reason.
func (v testVolume) awaitFalse(ctx context.Context, kind, reason string) metav1.Condition {
	GinkgoHelper()
	var condition metav1.Condition
	Eventually(ctx, func() metav1.Condition {
		condition = v.condition(ctx, kind)
		return condition
	}).Should(And(HaveField("Status", metav1.ConditionFalse), HaveField("Reason", reason)))
	return condition
}

func (v testVolume) awaitRedundant(ctx context.Context) {
	GinkgoHelper()
	Eventually(ctx, v.condition).WithArguments(v1alpha1.ConditionRedundant).Should(HaveField("Status", metav1.ConditionTrue))
}

func (v testVolume) awaitState(ctx context.Context, index int, state v1alpha1.ShardState) {
	GinkgoHelper()
	Eventually(ctx, v.shard).WithArguments(index).Should(HaveField("State", state))
}

// awaitReplaced waits until the shards are healthy on their second disks.
func (v testVolume) awaitReplaced(ctx context.Context, indexes ...int) {
	GinkgoHelper()
	for _, index := range indexes {
		Eventually(ctx, v.shard).WithArguments(index).Should(And(
			HaveField("Incarnation", BeEquivalentTo(2)), HaveField("State", v1alpha1.ShardHealthy)))
	}
}

// awaitOldDisksGone waits for one pod and one PVC for each shard. Replaced ones outlast the status that drops them,
// until the kubelet has stopped the pod and Kubernetes has released the PVC.
func (v testVolume) awaitOldDisksGone(ctx context.Context) {
	GinkgoHelper()
	Eventually(ctx, v.pods).WithArguments(names.ShardComponent).Should(HaveLen(v.spec.Shards()))
	Eventually(ctx, v.shardClaims).Should(HaveLen(v.spec.Shards()))
}

func (v testVolume) patch(ctx context.Context, merge string) {
	GinkgoHelper()
	cluster.MustKubectl(ctx, "-n", v.Namespace, "patch", "ecvolume", v.Name, "--type", "merge", "--patch", merge)
}

func (v testVolume) delete(ctx context.Context) {
	GinkgoHelper()
	cluster.MustKubectl(ctx, "-n", v.Namespace, "delete", "ecvolume", v.Name, "--timeout", cluster.Patience.String())
}

func (v testVolume) list(ctx context.Context, list client.ObjectList, component string) {
	GinkgoHelper()
	Expect(cluster.Client.List(ctx, list, client.InNamespace(v.Namespace),
		client.MatchingLabels{names.VolumeLabel: v.Name, names.ComponentLabel: component})).To(Succeed())
}

func (v testVolume) pods(ctx context.Context, component string) []corev1.Pod {
	GinkgoHelper()
	var pods corev1.PodList
	v.list(ctx, &pods, component)
	return pods.Items
}

func (v testVolume) shardClaims(ctx context.Context) []corev1.PersistentVolumeClaim {
	GinkgoHelper()
	var claims corev1.PersistentVolumeClaimList
	v.list(ctx, &claims, names.ShardComponent)
	return claims.Items
}

func (v testVolume) repairJobs(ctx context.Context) []batchv1.Job {
	GinkgoHelper()
	var jobs batchv1.JobList
	v.list(ctx, &jobs, names.RepairComponent)
	return jobs.Items
}

// claimIdentities changes whenever a shard's PVC is made or deleted.
func (v testVolume) claimIdentities(ctx context.Context) (identities []string) {
	GinkgoHelper()
	for _, claim := range v.shardClaims(ctx) {
		identities = append(identities, identityOf(&claim))
	}
	return identities
}

// inventory changes whenever a shard's PVC or pod, or a repair Job, is made or deleted.
func (v testVolume) inventory(ctx context.Context) []string {
	GinkgoHelper()
	identities := v.claimIdentities(ctx)
	for _, pod := range v.pods(ctx, names.ShardComponent) {
		identities = append(identities, identityOf(&pod))
	}
	for _, job := range v.repairJobs(ctx) {
		identities = append(identities, identityOf(&job))
	}
	return identities
}

func identityOf(object client.Object) string {
	return fmt.Sprintf("%T %s %s deleted=%t", object, object.GetName(), object.GetUID(), object.GetDeletionTimestamp() != nil)
}

// events returns the messages of the volume's Events with this reason.
func (v testVolume) events(ctx context.Context, reason string) (messages []string) {
	GinkgoHelper()
	var events corev1.EventList
	Expect(cluster.Client.List(ctx, &events, client.InNamespace(v.Namespace),
		client.MatchingFields{"involvedObject.kind": "ECVolume", "involvedObject.name": v.Name, "reason": reason})).To(Succeed())
	for _, event := range events.Items {
		messages = append(messages, event.Message)
	}
	return messages
}

// specOn keeps a volume's shards to the given nodes, and to any that addNodes adds.
func specOn(ctx context.Context, spec v1alpha1.ECVolumeSpec, nodes ...string) v1alpha1.ECVolumeSpec {
	GinkgoHelper()
	spec.NodeSelector = map[string]string{"e2e/pool-" + rand.String(8): "yes"}
	addNodes(ctx, spec, nodes...)
	return spec
}

func addNodes(ctx context.Context, spec v1alpha1.ECVolumeSpec, nodes ...string) {
	GinkgoHelper()
	for key, value := range spec.NodeSelector {
		cluster.LabelNodes(ctx, key, value, nodes...)
	}
}

func tally(values []string) map[string]int {
	counts := map[string]int{}
	for _, value := range values {
		counts[value]++
	}
	return counts
}
