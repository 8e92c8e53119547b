package plugin

import (
	"archive/tar"
	"compress/gzip"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/tools/remotecommand"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/envtest"
	"sigs.k8s.io/yaml"

	"github.com/ecvolume/ecvolume/internal/kube/names"
	"github.com/ecvolume/ecvolume/internal/kube/plugin/doctor"
)

// createAll makes the objects of a manifest, each with its status.
func createAll(ctx context.Context, manifest string) {
	for text := range strings.SplitSeq(manifest, "\n---\n") {
		object := &unstructured.Unstructured{}
		Expect(yaml.Unmarshal([]byte(text), object)).To(Succeed())
		status := object.Object["status"]
		Expect(admin.Create(ctx, object)).To(Succeed(), text)
		if status != nil {
			object.Object["status"] = status
			Expect(admin.Status().Update(ctx, object)).To(Succeed(), text)
		}
	}
}

func unpack(file string) map[string]string {
	packed, err := os.Open(file)
	Expect(err).NotTo(HaveOccurred())
	defer packed.Close()
	unzipped, err := gzip.NewReader(packed)
	Expect(err).NotTo(HaveOccurred())
	files := map[string]string{}
	for archive := tar.NewReader(unzipped); ; {
		header, err := archive.Next()
		if errors.Is(err, io.EOF) {
			return files
		}
		content, readErr := io.ReadAll(archive)
		Expect(errors.Join(err, readErr)).To(Succeed())
		files[strings.TrimPrefix(header.Name, "ecvolume-bundle/")] = string(content)
	}
}

// The probe's script is real, and runs here on files and a port of the spec's own. A small server gives the kubelet's logs.
var _ = Describe("doctor", Ordered, func() {
	var (
		user       session
		root       string
		shardsPort net.Listener
	)
	findings := func(ctx context.Context, s session, args ...string) (lines []string, failure error) {
		GinkgoHelper()
		text, failure := s.run(ctx, append([]string{"doctor", "-o", "json"}, args...)...)
		var report doctor.Report
		Expect(json.Unmarshal([]byte(text), &report)).To(Succeed(), "%v", failure)
		for _, f := range report.Findings {
			lines = append(lines, fmt.Sprintf("%s %s %s: %s", f.Result, f.Check, f.Subject, f.Message))
		}
		return lines, failure
	}

	BeforeAll(func(ctx SpecContext) {
		kubelet := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if !strings.HasPrefix(r.URL.Path, "/containerLogs/") || strings.HasSuffix(r.URL.Path, "/shard") && r.FormValue("previous") == "true" {
				http.NotFound(w, r)
				return
			}
			fmt.Fprintf(w, "the log of %s\nwith SECRET-env through http://me:SECRET-url@proxy\n"+
				"-----BEGIN PRIVATE KEY-----\nSECRET-pem\n-----END PRIVATE KEY-----\nits end\n", filepath.Base(r.URL.Path))
		}))
		DeferCleanup(kubelet.Close)
		shardIP := fmt.Sprintf("127.%d.%d.7", 1+os.Getpid()%250, 1+os.Getpid()/250%250)
		var err error
		shardsPort, err = net.Listen("tcp", fmt.Sprint(shardIP, ":", names.ShardPort))
		Expect(err).NotTo(HaveOccurred())
		DeferCleanup(func() { _ = shardsPort.Close() })

		manifest, err := os.ReadFile("testdata/cluster.yaml")
		Expect(err).NotTo(HaveOccurred())
		port := netip.MustParseAddrPort(kubelet.Listener.Addr().String()).Port()
		createAll(ctx, strings.NewReplacer("SHARD_IP", shardIP, "KUBELET_PORT", fmt.Sprint(port)).Replace(string(manifest)))
		// The API server taints a new node, and here no controller takes that off.
		Expect(admin.Patch(ctx, &corev1.Node{ObjectMeta: metav1.ObjectMeta{Name: "a"}},
			client.RawPatch(types.MergePatchType, []byte(`{"spec":{"taints":null}}`)))).To(Succeed())
		for name, reason := range map[string]string{"data-shard-0-1": "FailedMount", "application": "FailedAttachVolume"} {
			var pod corev1.Pod
			Expect(admin.Get(ctx, client.ObjectKey{Namespace: "clinic", Name: name}, &pod)).To(Succeed())
			for reason, message := range map[string]string{reason: "mount -o user=me,password=SECRET-mount 'option'", "Unhealthy": "a probe of " + name} {
				event := &corev1.Event{InvolvedObject: corev1.ObjectReference{Namespace: pod.Namespace, UID: pod.UID}, Reason: reason, Message: message}
				event.Namespace, event.GenerateName = pod.Namespace, "event-"
				Expect(admin.Create(ctx, event)).To(Succeed())
			}
		}

		root = GinkgoT().TempDir()
		Expect(os.Mkdir(root+"/dev", 0o700)).To(Succeed())
		Expect(errors.Join(os.WriteFile(root+"/dev/fuse", nil, 0o600), os.WriteFile(root+"/dev/loop-control", nil, 0o600))).To(Succeed())
		var plugin corev1.Pod
		Expect(admin.Get(ctx, client.ObjectKey{Namespace: "clinic-system", Name: "plugin"}, &plugin)).To(Succeed())
		Expect(os.MkdirAll(root+"/var/lib/kubelet/pods/"+string(plugin.UID), 0o700)).To(Succeed())
		user.exec = func(ctx context.Context, _ *corev1.Pod, _ string, command []string, streams remotecommand.StreamOptions) error {
			const questionsFrom = 4
			command = slices.Clone(command)
			for i := questionsFrom; i < len(command); i++ {
				command[i] = strings.Replace(command[i], "=/", "="+root+"/", 1)
			}
			output, err := exec.CommandContext(ctx, command[0], command[1:]...).Output()
			_, _ = io.WriteString(streams.Stdout, strings.ReplaceAll(string(output), root, ""))
			return err
		}
	})

	It("passes a sound cluster, and says what it could not tell", func(ctx SpecContext) {
		lines, err := findings(ctx, user, "-n", "clinic")
		Expect(err).NotTo(HaveOccurred(), "%s", strings.Join(lines, "\n"))
		Expect(lines).To(ContainElements(
			HavePrefix("OK version cluster: Kubernetes v1."), "OK installation operator: running", "OK nodes node a: the node plugin is registered",
			"OK modules node a: fuse and loop are there", "OK reachability node a: connects to the 1 shards that were tried",
			HavePrefix("Unchecked kubelet-dir node a: /var/lib/kubelet leads"), "OK volumes ECVolume clinic/data: healthy",
		))
		Expect(lines).NotTo(ContainElement(ContainSubstring("node windows")))
		Expect(user.run(ctx, "doctor", "--node", "typo")).Error().To(MatchError(`there is no node "typo"`))
	})

	It("takes no silence of a node for an answer", func(ctx SpecContext) {
		for _, failure := range []error{nil, errors.New("no route")} {
			silent := session{exec: func(context.Context, *corev1.Pod, string, []string, remotecommand.StreamOptions) error {
				return failure
			}}
			Expect(findings(ctx, silent, "-n", "clinic")).To(ContainElements(
				HavePrefix("Unchecked modules node a"), HavePrefix("Unchecked kubelet-dir node a"), HavePrefix("Unchecked reachability node a"),
			))
		}
	})

	It("calls nothing fine, or broken, that it has no right to see", func(ctx SpecContext) {
		nobody, err := server.AddUser(envtest.User{Name: "nobody"}, nil)
		Expect(err).NotTo(HaveOccurred())
		config, err := nobody.KubeConfig()
		Expect(err).NotTo(HaveOccurred())
		dir := GinkgoT().TempDir()
		Expect(os.WriteFile(dir+"/config", config, 0o600)).To(Succeed())

		lines, err := findings(ctx, user, "--kubeconfig", dir+"/config", "--bundle="+dir+"/bundle")
		Expect(err).NotTo(HaveOccurred())
		Expect(lines[1:]).To(HaveEach(MatchRegexp("^Unchecked .*forbidden")))
		for _, check := range []string{"installation", "nodes", "kernel", "modules", "kubelet-dir", "classes", "domains", "quotas", "reachability", "volumes"} {
			Expect(lines).To(ContainElement(HavePrefix("Unchecked " + check)))
		}
		Expect(unpack(dir + "/bundle")).To(HaveKeyWithValue("missing.txt", ContainSubstring("nodes is forbidden")))
	})

	It("writes a bundle that has what a bug report needs, and no secret", func(ctx SpecContext) {
		file := filepath.Join(GinkgoT().TempDir(), "report.tar.gz")
		Expect(user.run(ctx, "doctor", "-n", "clinic", "--bundle", file)).To(ContainSubstring("Problems: 0."))
		files := unpack(file)
		for name, content := range files {
			Expect(content).NotTo(Or(ContainSubstring("SECRET"), ContainSubstring("U0VDUkVU"), ContainSubstring("probe of application")), name)
		}
		for name, texts := range map[string][]string{
			"doctor.txt":                           {"fuse and loop are there"},
			"objects/ecvolumes.yaml":               {"volumeID: id", "ecvolume.io/scrub: now"},
			"objects/pods.yaml":                    {"name: data-shard-0-1", "--dir=/data/shard", "name: agent", "name: API_TOKEN"},
			"objects/storageclasses.yaml":          {"storageClassName: clinic-disks", "restuserkey: REDACTED"},
			"objects/persistentvolumes.yaml":       {"name: clinic-disk"},
			"objects/persistentvolumeclaims.yaml":  {"name: data-shard-0-1", "name: mounted"},
			"objects/events.yaml":                  {"FailedMount", "FailedAttachVolume", "password=REDACTED", "probe of data-shard-0-1"},
			"logs/clinic/data-shard-0-1/shard.log": {"the log of shard", "its end"},
			"logs/clinic-system/plugin/node.log":   {"the log of node"},
			"missing.txt":                          {"logs/clinic/data-shard-0-1/shard.previous.log: "},
		} {
			for _, text := range texts {
				Expect(files[name]).To(ContainSubstring(text), "%s; missing: %s", name, files["missing.txt"])
			}
		}
		Expect(files).NotTo(HaveKey(ContainSubstring("agent")))
		Expect(os.Stat(file)).To(HaveField("Mode()", os.FileMode(0o600)))

		_, err := user.run(ctx, "doctor", "-n", "clinic", "--bundle", file)
		Expect(err).To(MatchError(os.ErrExist))
		Expect(unpack(file)).To(Equal(files))
	})

	It("fails on a missing module, a wrong directory and a shard that cannot be reached", func(ctx SpecContext) {
		Expect(errors.Join(os.Remove(root+"/dev/fuse"), os.RemoveAll(root+"/var"), shardsPort.Close())).To(Succeed())
		lines, err := findings(ctx, user, "-n", "clinic")
		Expect(err).To(MatchError("problems found: 3"))
		Expect(lines).To(ContainElements(
			"Problem modules node a: /dev/fuse cannot be opened: No such file or directory",
			"Problem kubelet-dir node a: the kubelet's pods are not in /var/lib/kubelet",
			"Problem reachability node a: cannot connect to clinic/data-shard-0-1 on a (Connection refused)",
		))
	})
})
