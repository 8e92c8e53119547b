package install

import (
	"encoding/json"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/util/rand"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/internal/kube/names"
)

const exemption = `{"metadata":{"labels":{"ecvolume.io/pod-policy":"exempt"}}}`

// A change is given a pod's spec and its first container.
type change = func(*corev1.PodSpec, *corev1.Container)

func changed(pod *corev1.Pod, edit change) *corev1.Pod {
	pod = pod.DeepCopy()
	edit(&pod.Spec, &pod.Spec.Containers[0])
	return pod
}

func withVolume(source corev1.VolumeSource) change {
	return func(pod *corev1.PodSpec, _ *corev1.Container) {
		pod.Volumes = append(pod.Volumes, corev1.Volume{Name: "more", VolumeSource: source})
	}
}

func withSource(secret string) change {
	return func(pod *corev1.PodSpec, _ *corev1.Container) {
		pod.Volumes = append(pod.Volumes, corev1.Volume{Name: "from-tls", VolumeSource: secretVolume(secret)})
	}
}

// tryEveryWay asks for a pod in each way that gives it other managedFields.
func tryEveryWay(pod *corev1.Pod) (answers []error) {
	understated := metav1.ManagedFieldsEntry{Manager: "test", Operation: metav1.ManagedFieldsOperationUpdate, APIVersion: "v1", FieldsType: "FieldsV1"}
	Expect(json.Unmarshal([]byte(`{"f:spec":{"f:containers":{}}}`), &understated.FieldsV1)).To(Succeed())
	for _, fields := range [][]metav1.ManagedFieldsEntry{nil, {{}}, {understated}} {
		attempt := pod.DeepCopy()
		attempt.ManagedFields = fields
		answers = append(answers, operator.Create(ctx, attempt, client.DryRunAll, client.FieldOwner("test")))
	}
	applied := pod.DeepCopy()
	applied.APIVersion, applied.Kind = "v1", "Pod"
	return append(answers, operator.Patch(ctx, applied, client.RawPatch(types.ApplyPatchType, must(json.Marshal(applied))), client.DryRunAll, client.FieldOwner("test")))
}

var _ = Describe("A pod or a Job of the operator's", func() {
	try := func(pod *corev1.Pod) []error {
		return append(tryEveryWay(pod), operator.Create(ctx, jobOf(pod), client.DryRunAll))
	}

	It("is admitted", func() { Expect(try(shardPod("data"))).To(HaveEach(Succeed())) })

	const token, host, mounts, privilege, variables = "no API token", "no host namespace", "may mount only", "no privilege", "no variable"
	type (
		pod       = corev1.PodSpec
		container = corev1.Container
	)
	DescribeTable("is refused with", func(why string, edit change) {
		Expect(try(changed(shardPod("data"), edit))).To(HaveEach(beRefused(why)))
	},
		Entry("a token", token, func(p *pod, _ *container) { p.AutomountServiceAccountToken = nil }),
		Entry("a projected token", mounts, withVolume(corev1.VolumeSource{Projected: &corev1.ProjectedVolumeSource{
			Sources: []corev1.VolumeProjection{{ServiceAccountToken: &corev1.ServiceAccountTokenProjection{Path: "token"}}},
		}})),
		Entry("another Secret", mounts, withVolume(secretVolume("password"))),
		Entry("another volume's Secret", mounts, withVolume(secretVolume("other-client-tls"))),
		Entry("a Secret that is named almost like a store", mounts, withVolume(secretVolume("ecvolume-stores"))),
		Entry("another Secret as a source's keys", mounts, withSource("password")),
		Entry("another PVC", mounts, withVolume(claimVolume("data-shard-of-theirs"))),
		Entry("a host path", mounts, withVolume(hostVolume("/"))),
		Entry("an inline CSI volume", mounts, withVolume(corev1.VolumeSource{CSI: &corev1.CSIVolumeSource{Driver: "example.com"}})),
		Entry("a Secret as its environment", variables, func(_ *pod, c *container) {
			c.EnvFrom = []corev1.EnvFromSource{{SecretRef: &corev1.SecretEnvSource{LocalObjectReference: corev1.LocalObjectReference{Name: "password"}}}}
		}),
		Entry("a Secret in a variable", variables, func(_ *pod, c *container) { c.Env = []corev1.EnvVar{secretVariable} }),
		Entry("the host's network", host, func(p *pod, _ *container) { p.HostNetwork = true }),
		Entry("the host's processes", host, func(p *pod, _ *container) { p.HostPID = true }),
		Entry("the host's IPC", host, func(p *pod, _ *container) { p.HostIPC = true }),
		Entry("a host port", host, func(_ *pod, c *container) {
			c.Ports = []corev1.ContainerPort{{ContainerPort: 53, HostPort: 53, Protocol: "UDP"}}
		}),
		Entry("an init container", host, func(p *pod, _ *container) { p.InitContainers = []container{{Name: "init", Image: image}} }),
		Entry("privilege", privilege, func(_ *pod, c *container) { c.SecurityContext = &corev1.SecurityContext{Privileged: new(true)} }),
		Entry("a second, unconfined container", privilege, func(p *pod, _ *container) { p.Containers = append(p.Containers, container{Name: "more", Image: image}) }),
		Entry("a capability", privilege, func(_ *pod, c *container) { c.SecurityContext.Capabilities.Add = []corev1.Capability{"SYS_MODULE"} }),
		Entry("root", privilege, func(_ *pod, c *container) { c.SecurityContext.RunAsNonRoot = new(false) }),
		Entry("no seccomp", privilege, func(p *pod, _ *container) { p.SecurityContext.SeccompProfile = nil }),
		Entry("an SELinux type", privilege, func(p *pod, _ *container) { p.SecurityContext.SELinuxOptions = &corev1.SELinuxOptions{Type: "spc_t"} }),
	)

	It("is refused another account", func() {
		account := create(&corev1.ServiceAccount{ObjectMeta: theirs(tenant)}).Name
		Expect(try(changed(shardPod("data"), func(p *pod, _ *container) { p.ServiceAccountName = account }))).To(HaveEach(beRefused(token)))
		Expect(try(changed(shardPod("data"), func(p *pod, _ *container) {
			p.DeprecatedServiceAccount = account
		}))).To(HaveEach(beRefused(token)))
	})

	It("is refused without the operator's labels", func() {
		unlabelled := shardPod("data")
		delete(unlabelled.Labels, names.ManagedByLabel)
		Expect(try(unlabelled)).To(HaveEach(beRefused("only its own")))
	})

	It("is refused another's Secret that is named like a volume's", func() {
		volume := rand.String(10)
		create(tlsSecret(named(tenant, names.ShardSecret(volume))))
		Eventually(try).WithArguments(shardPod(volume)).Should(HaveEach(beRefused("does not belong to this ECVolume")))
		create(tlsSecret(named(tenant, names.ClientSecret(volume))))
		Eventually(try).WithArguments(changed(shardPod("data"), withSource(names.ClientSecret(volume)))).Should(HaveEach(beRefused("does not belong")))
	})

	It("is admitted with a store, and with a source's keys", func() {
		for _, edit := range []change{withVolume(secretVolume("ecvolume-store")), withVolume(secretVolume("ecvolume-store-far")), withSource("other-client-tls")} {
			Expect(try(changed(shardPod("data"), edit))).To(HaveEach(Succeed()))
		}
	})

	It("may have anything in a namespace that is exempt", func() {
		namespace := create(&corev1.Namespace{ObjectMeta: theirs("")})
		create(&corev1.ServiceAccount{ObjectMeta: named(namespace.Name, "default")})
		unconfined := changed(shardPod("data"), withVolume(hostVolume("/")))
		unconfined.Namespace = namespace.Name
		Expect(try(unconfined)).To(HaveEach(beRefused(mounts)))
		Expect(env.Client.Patch(ctx, namespace, merge(exemption))).To(Succeed())
		Eventually(try).WithArguments(unconfined).Should(HaveEach(Succeed()))
	})

	It("is refused a privilege in the operator's own namespace too", func() {
		pod := podFrom(await(&appsv1.DaemonSet{ObjectMeta: named(home, "ecvolume-engines")}).Spec.Template, home)
		for _, component := range []string{names.EnginesComponent, names.AttachmentComponent} {
			pod.Labels[names.ComponentLabel] = component
			Expect(operator.Create(ctx, pod.DeepCopy(), client.DryRunAll)).To(beRefused(token))
		}
	})
})
