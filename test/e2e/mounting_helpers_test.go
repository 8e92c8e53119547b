//go:build e2e

package e2e

import (
	"context"
	"fmt"
	"path"
	"slices"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/kube/csi"
	"github.com/ecvolume/ecvolume/internal/kube/csi/engine"
	"github.com/ecvolume/ecvolume/internal/kube/names"
	"github.com/ecvolume/ecvolume/test/e2e/cluster"
)

const (
	// mountedName names the ECVolume, its PVC and the application's Deployment.
	mountedName = "data"
	smallVolume = "n: 3, k: 2, capacity: 320Mi"
	idleScript  = "trap exit TERM; sleep infinity & wait"
)

// mountedApp is an application with a PVC at /data, in a namespace of its own.
type mountedApp struct {
	namespace string
	// pod is the one that awaitPod found last.
	pod corev1.Pod
}

func newMountedApp(ctx context.Context) *mountedApp {
	return &mountedApp{namespace: cluster.NewNamespace(ctx)}
}

func (a *mountedApp) key() client.ObjectKey {
	return client.ObjectKey{Namespace: a.namespace, Name: mountedName}
}

func (a *mountedApp) kubectl(ctx context.Context, args ...string) string {
	GinkgoHelper()
	return cluster.MustKubectl(ctx, append([]string{"--namespace", a.namespace}, args...)...)
}

func (a *mountedApp) applyVolume(ctx context.Context, spec string) {
	GinkgoHelper()
	Expect(cluster.Apply(ctx, a.namespace, fmt.Sprintf(
		"apiVersion: ecvolume.io/v1alpha1\nkind: ECVolume\nmetadata: {name: %s}\nspec: {%s}", mountedName, spec))).To(Succeed())
}

func (a *mountedApp) volume(ctx context.Context) (*v1alpha1.ECVolume, error) {
	volume := &v1alpha1.ECVolume{}
	return volume, cluster.Client.Get(ctx, a.key(), volume)
}

func (a *mountedApp) awaitCondition(ctx context.Context, kind, reason string) {
	GinkgoHelper()
	Eventually(ctx, a.volume).Should(HaveField("Status.Conditions", ContainElement(And(HaveField("Type", kind), HaveField("Reason", reason)))))
}

func (a *mountedApp) claim(ctx context.Context) (*corev1.PersistentVolumeClaim, error) {
	claim := &corev1.PersistentVolumeClaim{}
	return claim, cluster.Client.Get(ctx, a.key(), claim)
}

func (a *mountedApp) awaitClaimReason(ctx context.Context, reason string) {
	GinkgoHelper()
	Eventually(ctx, func() (*metav1.Condition, error) {
		volume, err := a.volume(ctx)
		return meta.FindStatusCondition(volume.Status.Conditions, "ClaimBound"), err
	}).Should(HaveField("Reason", reason))
}

func (a *mountedApp) awaitRedundant(ctx context.Context) (volume *v1alpha1.ECVolume) {
	GinkgoHelper()
	Eventually(ctx, func() (bool, error) {
		var err error
		volume, err = a.volume(ctx)
		return meta.IsStatusConditionTrue(volume.Status.Conditions, v1alpha1.ConditionRedundant), err
	}).Should(BeTrue(), "the volume is not Redundant")
	return volume
}

func (a *mountedApp) awaitEvent(ctx context.Context, object, text string) {
	GinkgoHelper()
	Eventually(ctx, func() ([]corev1.Event, error) {
		var events corev1.EventList
		err := cluster.Client.List(ctx, &events, client.InNamespace(a.namespace), client.MatchingFields{"involvedObject.name": object})
		return events.Items, err
	}).Should(ContainElement(HaveField("Message", ContainSubstring(text))))
}

// mountingPod runs a script on one of the nodes.
func mountingPod(script string, nodes ...string) corev1.PodSpec {
	var terms []corev1.NodeSelectorTerm
	for _, node := range nodes {
		terms = append(terms, corev1.NodeSelectorTerm{MatchExpressions: []corev1.NodeSelectorRequirement{
			{Key: corev1.LabelHostname, Operator: corev1.NodeSelectorOpIn, Values: []string{node}},
		}})
	}
	return corev1.PodSpec{
		Affinity: &corev1.Affinity{NodeAffinity: &corev1.NodeAffinity{
			RequiredDuringSchedulingIgnoredDuringExecution: &corev1.NodeSelector{NodeSelectorTerms: terms},
		}},
		Tolerations: []corev1.Toleration{{Key: "node-role.kubernetes.io/control-plane", Operator: corev1.TolerationOpExists}},
		Containers: []corev1.Container{{
			Name: "app", Image: cluster.WorkloadImage, Command: []string{"bash", "-c", script},
			VolumeMounts: []corev1.VolumeMount{{Name: "data", MountPath: "/data"}},
		}},
		Volumes: []corev1.Volume{{Name: "data", VolumeSource: corev1.VolumeSource{
			PersistentVolumeClaim: &corev1.PersistentVolumeClaimVolumeSource{ClaimName: mountedName},
		}}},
	}
}

func (a *mountedApp) deploy(ctx context.Context, pod corev1.PodSpec) {
	GinkgoHelper()
	labels := map[string]string{"app": mountedName}
	Expect(cluster.Client.Create(ctx, &appsv1.Deployment{
		ObjectMeta: metav1.ObjectMeta{Namespace: a.namespace, Name: mountedName},
		Spec: appsv1.DeploymentSpec{
			Selector: &metav1.LabelSelector{MatchLabels: labels},
			Template: corev1.PodTemplateSpec{ObjectMeta: metav1.ObjectMeta{Labels: labels}, Spec: pod},
		},
	})).To(Succeed())
}

func (a *mountedApp) run(ctx context.Context, pod corev1.PodSpec) {
	GinkgoHelper()
	a.deploy(ctx, pod)
	a.awaitPod(ctx)
}

func (a *mountedApp) pods(ctx context.Context) ([]corev1.Pod, error) {
	var pods corev1.PodList
	err := cluster.Client.List(ctx, &pods, client.InNamespace(a.namespace), client.MatchingLabels{"app": mountedName})
	return pods.Items, err
}

// awaitPod waits until a pod other than the last one runs.
func (a *mountedApp) awaitPod(ctx context.Context) {
	GinkgoHelper()
	var found []corev1.Pod
	Eventually(ctx, a.pods).Should(ContainElement(
		And(HaveField("Status.Phase", corev1.PodRunning), HaveField("DeletionTimestamp", BeNil()), Not(HaveField("ObjectMeta.UID", a.pod.UID))), &found))
	a.pod = found[0]
}

// stop removes the application, and waits until the volume is detached.
func (a *mountedApp) stop(ctx context.Context) {
	GinkgoHelper()
	a.kubectl(ctx, "delete", "deployment", mountedName)
	Eventually(ctx, a.pods).Should(BeEmpty())
	Eventually(ctx, a.attachments).Should(BeEmpty())
}

func (a *mountedApp) shell(ctx context.Context, script string) (string, error) {
	return cluster.Exec(ctx, a.namespace, a.pod.Name, "bash", "-ec", script)
}

func (a *mountedApp) mustShell(ctx context.Context, script string) string {
	GinkgoHelper()
	output, err := a.shell(ctx, script)
	Expect(err).NotTo(HaveOccurred())
	return output
}

func (a *mountedApp) attachments(ctx context.Context) ([]storagev1.VolumeAttachment, error) {
	var list storagev1.VolumeAttachmentList
	err := cluster.Client.List(ctx, &list, client.MatchingLabels{names.NamespaceLabel: a.namespace})
	return list.Items, err
}

// nodePods returns those of a DaemonSet on the application's node.
func (a *mountedApp) nodePods(ctx context.Context, component string) ([]corev1.Pod, error) {
	var pods corev1.PodList
	err := cluster.Client.List(ctx, &pods, client.InNamespace(cluster.OperatorNamespace),
		client.MatchingLabels{names.ComponentLabel: component}, client.MatchingFields{"spec.nodeName": a.pod.Spec.NodeName})
	return pods.Items, err
}

// nodePod waits until there is just one, which is ready.
func (a *mountedApp) nodePod(ctx context.Context, component string) *corev1.Pod {
	GinkgoHelper()
	var pods []corev1.Pod
	Eventually(ctx, func() (_ []corev1.Pod, err error) { pods, err = a.nodePods(ctx, component); return pods, err }).Should(ConsistOf(And(
		HaveField("DeletionTimestamp", BeNil()), HaveField("Status.ContainerStatuses", And(Not(BeEmpty()), HaveEach(HaveField("Ready", true)))))))
	return &pods[0]
}

// generation is that of the volume's one attachment. It stays the same for as long as the mount does.
func (a *mountedApp) generation(ctx context.Context) string {
	GinkgoHelper()
	attachments, err := a.attachments(ctx)
	Expect(attachments, err).To(HaveLen(1))
	Expect(attachments[0].Status.AttachmentMetadata).To(HaveKey(csi.GenerationKey))
	return attachments[0].Status.AttachmentMetadata[csi.GenerationKey]
}

// engineProcess is a pattern for the command line of the volume's engine.
func (a *mountedApp) engineProcess() string { return "engine --name=" + a.namespace + "/" }

// attachmentPods returns those of the first release.
func (a *mountedApp) attachmentPods(ctx context.Context) []corev1.Pod {
	GinkgoHelper()
	var pods corev1.PodList
	Expect(cluster.Client.List(ctx, &pods, client.InNamespace(cluster.OperatorNamespace),
		client.MatchingLabels{names.NamespaceLabel: a.namespace})).To(Succeed())
	return pods.Items
}

// noteTraces returns a function that waits until the pod's node holds nothing of the present mount.
func (a *mountedApp) noteTraces(ctx context.Context) (awaitGone func()) {
	GinkgoHelper()
	node := a.pod.Spec.NodeName
	device := a.mustShell(ctx, "findmnt --noheadings --output SOURCE /data")
	Expect(device).To(HavePrefix("/dev/loop"))
	// A loop device's number is reused; its sequence number changes when it is freed.
	sequence := path.Join("/sys/block", path.Base(device), "diskseq")
	before, err := cluster.OnNode(ctx, node, "cat", sequence)
	Expect(err).NotTo(HaveOccurred())
	attachments, err := a.attachments(ctx)
	Expect(attachments, err).To(HaveLen(1))
	key := engine.VolumeKey(a.namespace + "/" + attachments[0].Labels[names.VolumeLabel])
	files := func() (string, error) { return cluster.OnNode(ctx, node, "find", engine.SocketDir) }
	Eventually(ctx, files).Should(ContainSubstring(key))
	return func() {
		GinkgoHelper()
		Eventually(ctx, func(g Gomega) {
			g.Expect(cluster.OnNode(ctx, node, "cat", sequence)).NotTo(Equal(before), "%s is still attached", device)
			g.Expect(cluster.OnNode(ctx, node, "cat", "/proc/mounts")).NotTo(ContainSubstring(string(a.pod.UID)))
			g.Expect(files()).NotTo(ContainSubstring(key))
			g.Expect(cluster.OnNode(ctx, node, "ps", "-eo", "args")).NotTo(ContainSubstring(a.engineProcess()))
		}).Should(Succeed())
	}
}

func awaitObjectGone(ctx context.Context, key client.ObjectKey, object client.Object) {
	GinkgoHelper()
	Eventually(ctx, func() error { return cluster.Client.Get(ctx, key, object) }).Should(MatchError(apierrors.IsNotFound, "IsNotFound"))
}

// nodesWithoutShards returns the workers that hold no shard of the volume.
func nodesWithoutShards(ctx context.Context, volume *v1alpha1.ECVolume) []string {
	return slices.DeleteFunc(cluster.Workers(ctx), func(node string) bool {
		return slices.ContainsFunc(volume.Status.Shards, func(shard v1alpha1.ShardStatus) bool { return shard.Node == node })
	})
}
