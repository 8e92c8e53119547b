// Package install tests the chart, the manifests, and what the accounts that they make may do, on envtest.
package install

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	appsv1 "k8s.io/api/apps/v1"
	authenticationv1 "k8s.io/api/authentication/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/rest"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/envtest"

	"github.com/ecvolume/ecvolume/test/testenv"
)

// home is where the chart is installed: not the usual namespace, since any must do.
const home, tenant, image = "storage", "tenant", "ecvolume:test"

var (
	ctx                     = context.Background()
	env                     *testenv.Env
	tools, chart            string
	helmProgram, kubeconfig string
	// These have the tokens of the installed pods.
	operatorConfig          *rest.Config
	operator, csiController client.WithWatch
)

func TestInstall(t *testing.T) {
	RegisterFailHandler(Fail)
	SetDefaultEventuallyTimeout(time.Minute)
	SetDefaultEventuallyPollingInterval(50 * time.Millisecond)
	RunSpecs(t, "Installation")
}

var _ = BeforeSuite(func() {
	ctrl.SetLogger(GinkgoLogr)
	Expect(testenv.DependOn("config", "hack")).To(Succeed())
	var err error
	env, err = testenv.Start(func(e *envtest.Environment) {
		e.CRDDirectoryPaths = nil
		e.ControlPlane.GetAPIServer().Configure().Disable("disable-admission-plugins").
			Set("enable-admission-plugins", "OwnerReferencesPermissionEnforcement"). // as on OpenShift
			Set("admission-control-config-file", testenv.Path("test/install/testdata/admission.yaml"))
	})
	Expect(err).NotTo(HaveOccurred())
	DeferCleanup(env.Stop)

	dir := GinkgoT().TempDir()
	chart, kubeconfig = filepath.Join(dir, "chart"), filepath.Join(dir, "kubeconfig")
	Expect(os.WriteFile(kubeconfig, env.KubeConfig, 0o600)).To(Succeed())
	tools = must(run("hack/tool.sh", "kubernetes", "kubectl"))
	helmProgram = filepath.Join(must(run("hack/tool.sh", "helm", "helm")), "helm")
	must(run("hack/chart.sh", image, chart))
	must(run(helmProgram, "install", "ecvolume", chart, "--namespace", home, "--create-namespace"))

	create(&corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: tenant}})
	for _, namespace := range []string{home, tenant, metav1.NamespaceDefault} {
		create(&corev1.ServiceAccount{ObjectMeta: named(namespace, "default"), ImagePullSecrets: []corev1.LocalObjectReference{{Name: "registry"}}})
	}
	operatorConfig = startPodOf("ecvolume-operator")
	operator, csiController = must(client.NewWithWatch(operatorConfig, client.Options{})), must(client.NewWithWatch(startPodOf("ecvolume-csi-controller"), client.Options{}))
	Expect(env.AwaitPolicies(ctx)).To(Succeed())
})

func must[T any](value T, err error) T {
	GinkgoHelper()
	Expect(err).NotTo(HaveOccurred())
	return value
}

// run runs a program in the repository, against the test's API server.
func run(program string, args ...string) (string, error) {
	command := exec.Command(program, args...)
	var complaint strings.Builder
	command.Dir, command.Stderr = testenv.Path("."), &complaint
	command.Env = append(os.Environ(), "KUBECONFIG="+kubeconfig, "KUBECACHEDIR="+filepath.Join(filepath.Dir(kubeconfig), "cache"), "KUBELET_DIR=")
	output, err := command.Output()
	if err != nil {
		return "", fmt.Errorf("%s: %w: %s", program, err, &complaint)
	}
	return strings.TrimSpace(string(output)), nil
}

func named(namespace, name string) metav1.ObjectMeta {
	return metav1.ObjectMeta{Namespace: namespace, Name: name}
}

func create[T client.Object](object T) T {
	GinkgoHelper()
	Expect(env.Client.Create(ctx, object)).To(Succeed())
	return object
}

// await reads an object, once it exists.
func await[T client.Object](object T) T {
	GinkgoHelper()
	Eventually(func() error { return env.Client.Get(ctx, client.ObjectKeyFromObject(object), object) }).Should(Succeed())
	return object
}

func podFrom(template corev1.PodTemplateSpec, namespace string) *corev1.Pod {
	pod := &corev1.Pod{ObjectMeta: template.ObjectMeta, Spec: template.Spec}
	pod.Namespace, pod.GenerateName = namespace, "pod-"
	return pod
}

// startPodOf makes a pod of an installed Deployment, and returns the credentials that a kubelet would give it.
func startPodOf(deployment string) *rest.Config {
	GinkgoHelper()
	return startPod(podFrom(await(&appsv1.Deployment{ObjectMeta: named(home, deployment)}).Spec.Template, home))
}

func startPod(pod *corev1.Pod) *rest.Config {
	GinkgoHelper()
	Eventually(func() error { return env.Client.Create(ctx, pod) }).Should(Succeed())
	token := &authenticationv1.TokenRequest{Spec: authenticationv1.TokenRequestSpec{
		BoundObjectRef: &authenticationv1.BoundObjectReference{APIVersion: "v1", Kind: "Pod", Name: pod.Name},
	}}
	Expect(env.Client.SubResource("token").Create(ctx, &corev1.ServiceAccount{ObjectMeta: named(home, pod.Spec.ServiceAccountName)}, token)).To(Succeed())
	config := rest.AnonymousClientConfig(env.Config)
	config.BearerToken = token.Status.Token
	return config
}
