package install

import (
	"context"
	"sync"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	appsv1 "k8s.io/api/apps/v1"
	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/util/rand"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/config"
	metrics "sigs.k8s.io/controller-runtime/pkg/metrics/server"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/controllers/attachment"
	"github.com/ecvolume/ecvolume/controllers/claim"
	"github.com/ecvolume/ecvolume/controllers/ecvolume"
	"github.com/ecvolume/ecvolume/controllers/failover"
	"github.com/ecvolume/ecvolume/internal/kube/csi/orders"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

var gibibyte = corev1.ResourceList{corev1.ResourceStorage: resource.MustParse("1Gi")}

// theirs is the metadata of a user's object.
func theirs(namespace string) metav1.ObjectMeta { return named(namespace, rand.String(10)) }

// ours is the metadata of an object that the operator makes for a volume.
func ours(volume, name, component string) metav1.ObjectMeta {
	return metav1.ObjectMeta{Namespace: tenant, Name: name, Labels: map[string]string{
		names.ManagedByLabel: names.ManagedBy, names.ComponentLabel: component, names.VolumeLabel: volume,
	}}
}

func secretVolume(name string) corev1.VolumeSource {
	return corev1.VolumeSource{Secret: &corev1.SecretVolumeSource{SecretName: name}}
}

func claimVolume(name string) corev1.VolumeSource {
	return corev1.VolumeSource{PersistentVolumeClaim: &corev1.PersistentVolumeClaimVolumeSource{ClaimName: name}}
}

func hostVolume(path string) corev1.VolumeSource {
	return corev1.VolumeSource{HostPath: &corev1.HostPathVolumeSource{Path: path}}
}

func tlsSecret(meta metav1.ObjectMeta) *corev1.Secret {
	return &corev1.Secret{ObjectMeta: meta, Type: corev1.SecretTypeTLS, Data: map[string][]byte{names.CertKey: {1}, names.KeyKey: {2}}}
}

func newClaim(meta metav1.ObjectMeta) *corev1.PersistentVolumeClaim {
	return &corev1.PersistentVolumeClaim{ObjectMeta: meta, Spec: corev1.PersistentVolumeClaimSpec{
		AccessModes: []corev1.PersistentVolumeAccessMode{corev1.ReadWriteOnce}, Resources: corev1.VolumeResourceRequirements{Requests: gibibyte},
	}}
}

func newPV(driver string) *corev1.PersistentVolume {
	return &corev1.PersistentVolume{ObjectMeta: theirs(""), Spec: corev1.PersistentVolumeSpec{
		Capacity: gibibyte, AccessModes: []corev1.PersistentVolumeAccessMode{corev1.ReadWriteOnce},
		PersistentVolumeSource: corev1.PersistentVolumeSource{CSI: &corev1.CSIPersistentVolumeSource{Driver: driver, VolumeHandle: "none/none"}},
	}}
}

func newAttachment(driver, pv, node string) *storagev1.VolumeAttachment {
	return &storagev1.VolumeAttachment{ObjectMeta: theirs(""), Spec: storagev1.VolumeAttachmentSpec{
		Attacher: driver, NodeName: node, Source: storagev1.VolumeAttachmentSource{PersistentVolumeName: &pv},
	}}
}

// appPod is a user's pod, with a controller.
func appPod(claims ...string) *corev1.Pod {
	pod := &corev1.Pod{ObjectMeta: theirs(tenant), Spec: corev1.PodSpec{Containers: []corev1.Container{{Name: "app", Image: "app"}}}}
	pod.OwnerReferences = []metav1.OwnerReference{{APIVersion: "apps/v1", Kind: "ReplicaSet", Name: "app", UID: "uid", Controller: new(true)}}
	for _, name := range claims {
		pod.Spec.Volumes = append(pod.Spec.Volumes, corev1.Volume{Name: name, VolumeSource: claimVolume(name)})
	}
	return pod
}

// shardPod has what matters to the policies. The ECVolume controller's own suite puts its real pods before them.
func shardPod(volume string) *corev1.Pod {
	name := names.Shard(volume, 0, 1)
	return &corev1.Pod{ObjectMeta: ours(volume, name, names.ShardComponent), Spec: corev1.PodSpec{
		AutomountServiceAccountToken: new(false),
		SecurityContext:              &corev1.PodSecurityContext{RunAsNonRoot: new(true), SeccompProfile: &corev1.SeccompProfile{Type: corev1.SeccompProfileTypeRuntimeDefault}},
		Containers: []corev1.Container{{Name: "shard", Image: image, SecurityContext: &corev1.SecurityContext{
			AllowPrivilegeEscalation: new(false), Capabilities: &corev1.Capabilities{Drop: []corev1.Capability{"ALL"}},
		}}},
		Volumes: []corev1.Volume{{Name: "tls", VolumeSource: secretVolume(names.ShardSecret(volume))}, {Name: "data", VolumeSource: claimVolume(name)}},
	}}
}

func jobOf(pod *corev1.Pod) *batchv1.Job {
	job := &batchv1.Job{ObjectMeta: *pod.ObjectMeta.DeepCopy()}
	job.Spec.Template.Spec = *pod.Spec.DeepCopy()
	job.Spec.Template.Spec.RestartPolicy = corev1.RestartPolicyNever
	return job
}

func merge(text string) client.Patch { return client.RawPatch(types.MergePatchType, []byte(text)) }

// beRefused matches an answer of the policies, as opposed to one of RBAC or of validation.
func beRefused(why string) OmegaMatcher {
	return MatchError(And(ContainSubstring("ValidatingAdmissionPolicy"), ContainSubstring(why)))
}

// mounting is a volume that the real claim and attachment controllers have attached, with the operator's rights.
type mounting struct {
	volume     *v1alpha1.ECVolume
	pv         *corev1.PersistentVolume
	claim      *corev1.PersistentVolumeClaim
	attachment *storagev1.VolumeAttachment
	node       *corev1.Node
	keeper     keeperPod
}

func startControllers() {
	manager := must(ctrl.NewManager(operatorConfig, ctrl.Options{
		Cache: ecvolume.CacheOptions(home), Metrics: metrics.Options{BindAddress: "0"}, Controller: config.Controller{SkipNameValidation: new(true)},
	}))
	Expect(attachment.Setup(ctx, manager, attachment.Options{Namespace: home})).To(Succeed())
	Expect(failover.Setup(manager)).To(Succeed())
	Expect(claim.Setup(manager)).To(Succeed())
	running, stop := context.WithCancel(ctx)
	var done sync.WaitGroup
	done.Go(func() {
		defer GinkgoRecover()
		Expect(manager.Start(running)).To(Succeed())
	})
	DeferCleanup(func() { stop(); done.Wait() })
}

// mount plays the ECVolume controller, the binder and the attach controller.
func mount() (m mounting) {
	GinkgoHelper()
	startControllers()
	m.volume = create(&v1alpha1.ECVolume{ObjectMeta: theirs(tenant), Spec: v1alpha1.ECVolumeSpec{N: 2, K: 1, Capacity: *gibibyte.Storage()}})
	Expect(env.Client.Status().Patch(ctx, m.volume, merge(`{"status":{"volumeID":"id","capacity":"1Gi"}}`))).To(Succeed())
	var pv corev1.PersistentVolume
	Eventually(func() ([]corev1.PersistentVolume, error) {
		var list corev1.PersistentVolumeList
		err := env.Client.List(ctx, &list, client.HasLabels{names.ManagedByLabel})
		return list.Items, err
	}).Should(ContainElement(HaveField("Spec.CSI.VolumeHandle", tenant+"/"+m.volume.Name), &pv))
	m.pv = &pv
	Expect(env.Client.Status().Patch(ctx, m.pv, merge(`{"status":{"phase":"Available"}}`))).To(Succeed())
	m.claim = await(&corev1.PersistentVolumeClaim{ObjectMeta: named(tenant, m.volume.Name)})
	Expect(env.Client.Status().Patch(ctx, m.claim, merge(`{"status":{"phase":"Bound","capacity":{"storage":"1Gi"}}}`))).To(Succeed())

	keys := ours(m.volume.Name, names.AttachmentSecret(string(m.volume.UID)), names.CredentialsComponent)
	keys.Namespace, keys.Labels[names.NamespaceLabel] = home, tenant
	create(tlsSecret(keys))
	m.node = newNode(corev1.ConditionTrue)
	m.keeper, m.attachment = startKeeper(m.node.Name), create(newAttachment(names.Driver, pv.Name, m.node.Name))
	m.keeper.report()
	Eventually(m.keeper.orders).Should(HaveField("Run", HaveLen(1)))
	sealed := m.keeper.orders().Run[0]
	m.keeper.report(orders.Engine{ID: sealed.ID, Spec: sealed.Digest, Ready: true})
	Eventually(func() bool { return await(m.attachment).Status.Attached }).Should(BeTrue())
	return m
}

func newNode(ready corev1.ConditionStatus) *corev1.Node {
	node := create(&corev1.Node{ObjectMeta: theirs(""), Status: corev1.NodeStatus{Conditions: []corev1.NodeCondition{{Type: corev1.NodeReady, Status: ready}}}})
	DeferCleanup(func() { Expect(env.Client.Delete(ctx, node)).To(Succeed()) })
	return node
}

// A keeperPod is one of the installed DaemonSet, with its token.
type keeperPod struct {
	*corev1.Pod
	api client.Client
}

func startKeeper(node string) keeperPod {
	pod := podFrom(await(&appsv1.DaemonSet{ObjectMeta: named(home, "ecvolume-engines")}).Spec.Template, home)
	pod.Spec.NodeName = node
	return keeperPod{pod, must(client.New(startPod(pod), client.Options{}))}
}

func (k keeperPod) orders() orders.Orders {
	return orders.Decode[orders.Orders](await(k.Pod).Annotations[orders.Annotation])
}

func (k keeperPod) report(engines ...orders.Engine) {
	GinkgoHelper()
	before := await(k.Pod).DeepCopy()
	k.Annotations[orders.ReportAnnotation] = orders.Encode(orders.Report{
		Term: 1, Key: must(orders.NewKey()).PublicKey().Bytes(), Obeyed: orders.Digest(k.Annotations[orders.Annotation]), Engines: engines,
	})
	Expect(k.api.Patch(ctx, k.Pod, client.MergeFrom(before))).To(Succeed())
}
