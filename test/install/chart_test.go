package install

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/yaml"

	"github.com/ecvolume/ecvolume/test/release"
	"github.com/ecvolume/ecvolume/test/testenv"
)

// manifest holds objects by their kind and name.
type manifest map[string]*unstructured.Unstructured

func parse(text string) manifest {
	objects := manifest{}
	for decoder := yaml.NewYAMLToJSONDecoder(strings.NewReader(text)); ; {
		object := &unstructured.Unstructured{}
		err := decoder.Decode(&object.Object)
		if errors.Is(err, io.EOF) {
			return objects
		}
		Expect(err).NotTo(HaveOccurred())
		if object.Object != nil {
			objects[object.GetKind()+"/"+object.GetName()] = object
		}
	}
}

func find[T any](objects manifest, name string) (typed T) {
	GinkgoHelper()
	Expect(objects).To(HaveKey(name))
	Expect(runtime.DefaultUnstructuredConverter.FromUnstructuredWithValidation(objects[name].Object, &typed, true)).To(Succeed())
	return typed
}

func render(args ...string) (string, error) {
	return run(helmProgram, append([]string{"template", "ecvolume", chart, "--namespace", testenv.OperatorNamespace}, args...)...)
}

func expectKubeletDir(objects manifest, dir string) {
	GinkgoHelper()
	pod := find[appsv1.DaemonSet](objects, "DaemonSet/ecvolume-csi-node").Spec.Template.Spec
	Expect(pod.Containers[0].Command).To(ContainElement("--kubelet-dir=" + dir))
	Expect(pod.Containers[0].VolumeMounts).To(ContainElement(HaveField("MountPath", dir)))
	Expect(pod.Volumes).To(ContainElement(HaveField("HostPath.Path", dir)))
	Expect(pod.String()).NotTo(ContainSubstring("/var/lib/kubelet"))
}

var _ = Describe("The chart", func() {
	It("installs by default what the manifest does", func() {
		plain, charted := parse(must(run("hack/manifests.sh", image))), parse(must(render()))
		delete(plain, "Namespace/"+testenv.OperatorNamespace)
		Expect(charted).To(HaveLen(len(plain)))
		for name, object := range charted {
			if object.GetKind() == "CustomResourceDefinition" {
				Expect(object.GetAnnotations()).To(HaveKeyWithValue("helm.sh/resource-policy", "keep"))
				unstructured.RemoveNestedField(object.Object, "metadata", "annotations", "helm.sh/resource-policy")
			}
			// The values that are empty by default.
			unstructured.RemoveNestedField(object.Object, "imagePullSecrets")
			for _, field := range []string{"imagePullSecrets", "affinity", "tolerations"} {
				path := []string{"spec", "template", "spec", field}
				value, _, _ := unstructured.NestedFieldNoCopy(object.Object, path...)
				if empty, _ := Or(BeNil(), BeEmpty()).Match(value); empty {
					unstructured.RemoveNestedField(object.Object, path...)
				}
			}
			Expect(object).To(BeComparableTo(plain[name]), name)
		}
	})

	It("puts each value in its place", func() {
		objects := parse(must(render("--values", "test/install/testdata/values.yaml")))
		expectKubeletDir(objects, "/var/lib/k0s/kubelet")
		container := func(image, limit string) OmegaMatcher {
			return And(HaveField("Image", "mirror.example.com/"+image),
				HaveField("Resources.Limits", HaveKeyWithValue(corev1.ResourceMemory, resource.MustParse(limit))),
				HaveField("Resources.Requests", HaveLen(2)))
		}
		pods := func(pool, priority string, containers ...OmegaMatcher) OmegaMatcher {
			return HaveField("Spec.Template", And(
				HaveField("Labels", And(HaveKeyWithValue("team", "7"), HaveKeyWithValue("sidecar.istio.io/inject", "true"), HaveKey("kuma.io/sidecar-injection"))),
				HaveField("Annotations", And(HaveKeyWithValue("note", "a: {{ b }}\n- c"), HaveKey("linkerd.io/inject"))),
				HaveField("Spec.ImagePullSecrets", ConsistOf(HaveField("Name", "registry"))),
				HaveField("Spec.NodeSelector", map[string]string{"pool": pool, corev1.LabelOSStable: "linux"}),
				HaveField("Spec.Tolerations", ContainElement(HaveField("Key", pool))),
				HaveField("Spec.PriorityClassName", priority),
				HaveField("Spec.Containers", HaveExactElements(containers))))
		}
		Expect(find[appsv1.Deployment](objects, "Deployment/ecvolume-operator")).To(And(HaveField("Spec.Replicas", HaveValue(BeEquivalentTo(2))),
			pods("system", "", And(container("ecvolume:2", "1Gi"), HaveField("Args", ContainElement("--max-concurrent-repairs=2"))))))
		Expect(find[appsv1.Deployment](objects, "Deployment/ecvolume-csi-controller")).To(And(HaveField("Spec.Replicas", HaveValue(BeEquivalentTo(3))),
			pods("system", "high", container("ecvolume:2", "2Gi"), container("provisioner:1", "3Gi"), container("resizer:1", "4Gi"), container("snapshotter:1", "6Gi"))))
		Expect(find[appsv1.DaemonSet](objects, "DaemonSet/ecvolume-csi-node")).To(pods("apps", "higher", container("ecvolume:2", "5Gi"), container("ecvolume:2", "5Gi")))
		Expect(find[appsv1.DaemonSet](objects, "DaemonSet/ecvolume-engines")).To(pods("apps", "higher", container("ecvolume:2", "7Gi")))

		Expect(find[storagev1.StorageClass](objects, "StorageClass/plain")).To(And(
			HaveField("Parameters", map[string]string{"n": "6", "k": "4"}), HaveField("Annotations", BeEmpty()),
			HaveField("AllowVolumeExpansion", HaveValue(BeTrue())), HaveField("ReclaimPolicy", HaveValue(BeEquivalentTo("Delete")))))
		Expect(find[storagev1.StorageClass](objects, "StorageClass/kept")).To(And(
			HaveField("Parameters", map[string]string{"n": "3", "k": "2", "storageClassName": "disks", "nodeSelector": `{"disks":"fast"}`}),
			HaveField("Annotations", HaveKeyWithValue("storageclass.kubernetes.io/is-default-class", "true")), HaveField("Labels", HaveKeyWithValue("team", "7")),
			HaveField("AllowVolumeExpansion", HaveValue(BeFalse())), HaveField("ReclaimPolicy", HaveValue(BeEquivalentTo("Retain"))),
			HaveField("VolumeBindingMode", HaveValue(BeEquivalentTo("WaitForFirstConsumer"))), HaveField("MountOptions", ConsistOf("noatime"))))

		for _, name := range []string{"PodMonitor/ecvolume-operator", "PodMonitor/ecvolume", "PodMonitor/ecvolume-engines", "PrometheusRule/ecvolume", "ConfigMap/ecvolume-dashboard"} {
			Expect(objects).To(HaveKeyWithValue(name, HaveField("GetLabels()", HaveKeyWithValue("release", "prometheus"))))
		}
		alerts := parse(string(must(os.ReadFile(testenv.Path("config/prometheus/alerts.yaml")))))["/"]
		Expect(objects["PrometheusRule/ecvolume"].Object).To(HaveKeyWithValue("spec", alerts.Object))
		Expect(find[corev1.ConfigMap](objects, "ConfigMap/ecvolume-dashboard").Data).To(
			ConsistOf(MatchJSON(must(os.ReadFile(testenv.Path("config/prometheus/dashboard.json"))))))
	})

	It("works on the first release's values alone, as after helm upgrade --reuse-values", func() {
		reused := filepath.Join(GinkgoT().TempDir(), "chart")
		Expect(os.CopyFS(reused, os.DirFS(chart))).To(Succeed())
		Expect(os.WriteFile(filepath.Join(reused, "values.yaml"), []byte(must(run("git", "show", release.First+":hack/chart/values.yaml"))), 0o600)).To(Succeed())
		values := []string{"--values", "test/e2e/testdata/values.yaml", "--set", "image=other:1", "--set", "operator.replicas=2"}
		Expect(run(helmProgram, append([]string{"template", "ecvolume", reused, "--namespace", testenv.OperatorNamespace}, values...)...)).To(Equal(must(render(values...))))
	})

	DescribeTable("refuses", func(flag, value, complaint string) {
		Expect(render(flag, value)).Error().To(MatchError(ContainSubstring(complaint)))
	},
		Entry("an older Kubernetes", "--kube-version", "1.29.9", "requires kubeVersion"),
		Entry("a relative kubelet directory", "--set", "kubeletDir=kubelet", "kubeletDir"),
		Entry("a misspelt value", "--set", "operator.replica=2", "replica"),
		Entry("a label that the selectors use", "--set-json", `podLabels={"app.kubernetes.io/name":"x"}`, "app.kubernetes.io/name"),
		Entry("a default class that would hold its own shards", "--set-json", `storageClasses=[{"name":"a","default":true,"parameters":{"k":1}}]`, "name the class of its shards"),
	)

	It("takes a provider's version of the oldest Kubernetes", func() {
		Expect(render("--kube-version", "1.30.0-gke.1")).To(ContainSubstring("kind: CSIDriver"))
	})
})

var _ = Describe("The kubelet's directory", func() {
	It("is one variable for the manifest", func() {
		expectKubeletDir(parse(must(run("env", "KUBELET_DIR=/data/kubelet/", "hack/manifests.sh", image))), "/data/kubelet")
		Expect(run("env", "KUBELET_DIR=/a|b", "hack/manifests.sh", image)).Error().To(MatchError(ContainSubstring("must be an absolute path")))
	})

	It("is one setting in the manual's overlay", func() {
		dir := GinkgoT().TempDir()
		Expect(os.CopyFS(filepath.Join(dir, "ecvolume", "config"), os.DirFS(testenv.Path("config")))).To(Succeed())
		_, overlay, _ := strings.Cut(string(must(os.ReadFile(testenv.Path("docs/install.md")))), "# kustomization.yaml\n")
		overlay, _, _ = strings.Cut(overlay, "```")
		Expect(os.WriteFile(filepath.Join(dir, "kustomization.yaml"), []byte(overlay), 0o600)).To(Succeed())
		objects := parse(must(run(filepath.Join(tools, "kubectl"), "kustomize", dir)))
		expectKubeletDir(objects, "/var/lib/k0s/kubelet")
		Expect(objects).NotTo(HaveKey(HavePrefix("ConfigMap/")))
	})
})
