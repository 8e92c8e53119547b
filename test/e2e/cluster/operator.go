package cluster

import (
	"context"
	"slices"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/internal/kube/names"
)

const operator = "ecvolume-operator"

// OperatorPods lists the operator's pods, those on their way out included.
func OperatorPods(ctx context.Context) []corev1.Pod {
	GinkgoHelper()
	var pods corev1.PodList
	Expect(Client.List(ctx, &pods, client.InNamespace(OperatorNamespace), client.MatchingLabels{names.ComponentLabel: "operator"})).To(Succeed())
	return pods.Items
}

// AddOperatorFlag restarts the operator with one more flag, until the spec ends.
func AddOperatorFlag(ctx context.Context, flag string) {
	GinkgoHelper()
	mustBeSerial()
	DeferCleanup(func(ctx context.Context) {
		editOperatorArgs(ctx, func(args []string) []string {
			return slices.DeleteFunc(args, func(arg string) bool { return arg == flag })
		})
	})
	editOperatorArgs(ctx, func(args []string) []string { return append(args, flag) })
}

func editOperatorArgs(ctx context.Context, edit func([]string) []string) {
	GinkgoHelper()
	var deployment appsv1.Deployment
	Expect(Client.Get(ctx, client.ObjectKey{Namespace: OperatorNamespace, Name: operator}, &deployment)).To(Succeed())
	patch := client.StrategicMergeFrom(deployment.DeepCopy())
	container := &deployment.Spec.Template.Spec.Containers[0]
	container.Args = edit(container.Args)
	Expect(Client.Patch(ctx, &deployment, patch)).To(Succeed())
	Eventually(ctx, OperatorPods).Should(HaveEach(And(
		HaveField("Spec.Containers", ContainElement(HaveField("Args", container.Args))),
		HaveField("Status.ContainerStatuses", ConsistOf(HaveField("Ready", true))))))
}

// Upgrade gives the operator and the CSI driver another image until the spec ends, and returns its name.
func Upgrade(ctx context.Context) (image string) {
	GinkgoHelper()
	mustBeSerial()
	const library = "docker.io/library/"
	image = "ecvolume:next"
	for _, node := range append(Workers(ctx), ControlPlane) {
		mustScript(ctx, "exec", node, "ctr", "--namespace", "k8s.io", "images", "tag", "--force", library+Image, library+image)
	}
	DeferCleanup(replaceImage, image, Image)
	replaceImage(ctx, Image, image)
	return image
}

func replaceImage(ctx context.Context, from, to string) {
	GinkgoHelper()
	for workload := range strings.FieldsSeq(MustKubectl(ctx, "-n", OperatorNamespace, "get", "deployments,daemonsets", "--output", "name")) {
		containers := MustKubectl(ctx, "-n", OperatorNamespace, "get", workload,
			"--output", `jsonpath={.spec.template.spec.containers[?(@.image=="`+from+`")].name}`)
		args := []string{"-n", OperatorNamespace, "set", "image", workload}
		for container := range strings.FieldsSeq(containers) {
			args = append(args, container+"="+to)
		}
		MustKubectl(ctx, args...)
		defer MustKubectl(ctx, "-n", OperatorNamespace, "rollout", "status", workload, "--timeout", Patience.String())
	}
}

// RestartOperator gives the operator a new pod, and waits until it runs.
func RestartOperator(ctx context.Context) {
	GinkgoHelper()
	mustBeSerial()
	MustKubectl(ctx, "-n", OperatorNamespace, "delete", "pods", "--selector", names.ComponentLabel+"=operator")
	MustKubectl(ctx, "-n", OperatorNamespace, "rollout", "status", "deployment", operator, "--timeout", Patience.String())
}
