package install

import (
	"context"
	"encoding/json"
	"encoding/pem"
	"net/http/httptest"
	"slices"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	admissionv1 "k8s.io/api/admissionregistration/v1"
	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/webhook/admission"
)

var secretVariable = corev1.EnvVar{Name: "KEY", ValueFrom: &corev1.EnvVarSource{
	SecretKeyRef: &corev1.SecretKeySelector{LocalObjectReference: corev1.LocalObjectReference{Name: "password"}, Key: "key"},
}}

// inject does at once what meshes, monitoring agents, cloud identities and OpenShift do to pods.
func inject(pod *corev1.PodSpec) {
	ours := &pod.Containers[0]
	ours.Env = append(ours.Env, secretVariable)
	ours.Lifecycle = &corev1.Lifecycle{PreStop: &corev1.LifecycleHandler{Exec: &corev1.ExecAction{Command: []string{"sleep", "1"}}}}
	for name, source := range map[string]corev1.VolumeSource{
		"agent": hostVolume("/var/run/agent"), "mesh": secretVolume("mesh"),
		"identity": {Projected: &corev1.ProjectedVolumeSource{Sources: []corev1.VolumeProjection{{ServiceAccountToken: &corev1.ServiceAccountTokenProjection{Path: "token"}}}}},
	} {
		pod.Volumes = append(pod.Volumes, corev1.Volume{Name: name, VolumeSource: source})
		ours.VolumeMounts = append(ours.VolumeMounts, corev1.VolumeMount{Name: name, MountPath: "/var/run/" + name})
	}
	pod.SecurityContext.SELinuxOptions, pod.SecurityContext.FSGroup = &corev1.SELinuxOptions{Level: "s0:c26,c5"}, new(int64(1000660000))
	pod.InitContainers = []corev1.Container{{Name: "routes", Image: "mesh", SecurityContext: &corev1.SecurityContext{Privileged: new(true)}}}
	pod.Containers = slices.Insert(pod.Containers, 0, corev1.Container{Name: "proxy", Image: "mesh", Env: []corev1.EnvVar{secretVariable}})
}

// startInjector has a webhook change the pods and Jobs that are created until the spec ends.
func startInjector(change func(*corev1.Pod)) {
	server := httptest.NewTLSServer(&admission.Webhook{Handler: admission.HandlerFunc(func(_ context.Context, request admission.Request) admission.Response {
		defer GinkgoRecover()
		var (
			pod corev1.Pod
			job batchv1.Job
		)
		if request.Kind.Kind == "Pod" {
			Expect(json.Unmarshal(request.Object.Raw, &pod)).To(Succeed())
			change(&pod)
			return admission.PatchResponseFromRaw(request.Object.Raw, must(json.Marshal(pod)))
		}
		Expect(json.Unmarshal(request.Object.Raw, &job)).To(Succeed())
		inject(&job.Spec.Template.Spec)
		return admission.PatchResponseFromRaw(request.Object.Raw, must(json.Marshal(job)))
	})})
	DeferCleanup(server.Close)
	webhook := create(&admissionv1.MutatingWebhookConfiguration{ObjectMeta: theirs(""), Webhooks: []admissionv1.MutatingWebhook{{
		Name: "inject.example.com", AdmissionReviewVersions: []string{"v1"}, SideEffects: new(admissionv1.SideEffectClassNone),
		ClientConfig: admissionv1.WebhookClientConfig{URL: &server.URL, CABundle: pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw})},
		Rules: []admissionv1.RuleWithOperations{{
			Operations: []admissionv1.OperationType{admissionv1.Create},
			Rule:       admissionv1.Rule{APIGroups: []string{"", "batch"}, APIVersions: []string{"v1"}, Resources: []string{"pods", "jobs"}},
		}},
	}}})
	containers := func() ([]corev1.Container, error) {
		pod := appPod()
		err := env.Client.Create(ctx, pod, client.DryRunAll)
		return pod.Spec.Containers, err
	}
	Eventually(containers).Should(HaveLen(2))
	DeferCleanup(func() {
		Expect(env.Client.Delete(ctx, webhook)).To(Succeed())
		Eventually(containers).Should(HaveLen(1))
	})
}

var _ = Describe("Under mutating admission, the policies", func() {
	It("admit what it adds, and still refuse what the operator does", func() {
		limits := create(&corev1.LimitRange{ObjectMeta: theirs(tenant), Spec: corev1.LimitRangeSpec{Limits: []corev1.LimitRangeItem{{
			Type: corev1.LimitTypeContainer, Default: corev1.ResourceList{corev1.ResourceMemory: resource.MustParse("1Gi")},
		}}}})
		DeferCleanup(func() error { return env.Client.Delete(ctx, limits) })
		startInjector(func(pod *corev1.Pod) { inject(&pod.Spec) })

		shard, job := shardPod("injected"), jobOf(shardPod("injected"))
		Expect(operator.Create(ctx, shard)).To(Succeed())
		Expect(operator.Create(ctx, job)).To(Succeed())
		Expect([]corev1.PodSpec{shard.Spec, job.Spec.Template.Spec}).To(HaveEach(HaveField("Containers", HaveLen(2))))
		Expect(shard.Spec).To(And(HaveField("ImagePullSecrets", HaveLen(1)), HaveField("Containers", ContainElement(HaveField("Resources.Limits", HaveLen(1))))))
		Expect(operator.Patch(ctx, shard, merge(`{"metadata":{"annotations":{"any":"thing"}}}`))).To(Succeed())

		Expect(tryEveryWay(changed(shardPod("data"), withVolume(hostVolume("/"))))).To(HaveEach(beRefused("may mount only")))
	})

	It("judge the whole pod if its managedFields were dropped", func() {
		startInjector(func(pod *corev1.Pod) {
			pod.ManagedFields = nil
			pod.Spec.Containers = append(pod.Spec.Containers, corev1.Container{Name: "proxy", Image: "mesh"})
		})
		Expect(operator.Create(ctx, shardPod("data"), client.DryRunAll)).To(beRefused("no privilege"))
	})
})
