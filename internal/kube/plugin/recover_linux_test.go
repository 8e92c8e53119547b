package plugin

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/go-logr/logr"
	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"github.com/onsi/gomega/gbytes"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc/credentials/insecure"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/tools/remotecommand"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/base/pause"
	"github.com/ecvolume/ecvolume/internal/cli"
	"github.com/ecvolume/ecvolume/internal/kube/names"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// ecvolume runs the real command line in this process, without TLS.
func ecvolume(ctx context.Context, stdout io.Writer, args ...string) error {
	root := cli.NewCommand()
	root.SilenceErrors, root.SilenceUsage = true, true
	root.SetOut(stdout)
	root.SetErr(GinkgoWriter)
	root.SetArgs(append(slices.DeleteFunc(slices.Clone(args), func(arg string) bool { return strings.HasPrefix(arg, "--tls-") }), "--insecure"))
	return root.ExecuteContext(ctx)
}

func serveShard() (address string) {
	store, err := shardserver.Open(GinkgoT().TempDir(), logr.Discard())
	Expect(err).NotTo(HaveOccurred())
	DeferCleanup(store.Close)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	Expect(err).NotTo(HaveOccurred())
	shard := shardserver.NewServer(store, insecure.NewCredentials())
	go func() { _ = shard.Serve(listener) }()
	DeferCleanup(shard.Stop)
	return listener.Addr().String()
}

// startRelays stands in for the kubelet until the spec ends.
func startRelays(namespace string) {
	ctx, stop := context.WithCancel(context.Background())
	DeferCleanup(stop)
	go func() {
		for pause.For(ctx, 50*time.Millisecond) == nil {
			var pods corev1.PodList
			_ = admin.List(ctx, &pods, client.InNamespace(namespace), client.MatchingLabels{names.ComponentLabel: relayContainer})
			for _, pod := range pods.Items {
				pod.Status.Phase = corev1.PodRunning
				_ = admin.Status().Update(ctx, &pod) // the next round tries again
			}
		}
	}()
}

// openTerminal returns the two ends of a pseudo-terminal.
func openTerminal() (keyboard, terminal *os.File) {
	keyboard, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	Expect(err).NotTo(HaveOccurred())
	Expect(unix.IoctlSetPointerInt(int(keyboard.Fd()), unix.TIOCSPTLCK, 0)).To(Succeed())
	number, err := unix.IoctlGetInt(int(keyboard.Fd()), unix.TIOCGPTN)
	Expect(err).NotTo(HaveOccurred())
	terminal, err = os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	Expect(err).NotTo(HaveOccurred())
	DeferCleanup(func() error { return errors.Join(keyboard.Close(), terminal.Close()) })
	return keyboard, terminal
}

// The shards and the preview are real. No operator runs: the specs write the status themselves.
var _ = Describe("recovering a (3,2) volume that has only shard 0 left", func() {
	// Shard 0 has the first half of the one stripe.
	const written, lost = 1 << 20, 512 << 10
	var (
		volume *v1alpha1.ECVolume
		user   session
		said   *gbytes.Buffer
		relay  *corev1.Pod
		data   []byte
	)
	args := func(more ...string) []string {
		return append([]string{"recover", "-n", volume.Namespace, "data"}, more...)
	}
	annotation := func(ctx context.Context) (string, error) {
		err := admin.Get(ctx, client.ObjectKeyFromObject(volume), volume)
		return volume.Annotations[v1alpha1.RecoverAnnotation], err
	}
	awaitRequest := func(ctx context.Context) v1alpha1.RecoveryRequest {
		GinkgoHelper()
		Eventually(ctx, annotation).ShouldNot(BeEmpty())
		request, err := v1alpha1.ParseRecoveryRequest(volume.Annotations[v1alpha1.RecoverAnnotation])
		Expect(err).NotTo(HaveOccurred())
		return request
	}
	report := func(ctx context.Context) { GinkgoHelper(); Expect(admin.Status().Update(ctx, volume)).To(Succeed()) }
	answer := func(ctx context.Context, id, failure string) {
		GinkgoHelper()
		volume.Status.LastRecovery = &v1alpha1.RecoveryStatus{JobRun: v1alpha1.JobRun{StartTime: metav1.Now(), Error: failure}, Request: id, LostBytes: lost}
		report(ctx)
	}
	expectRefusal := func(ctx context.Context, why string, more ...string) {
		GinkgoHelper()
		Expect(user.run(ctx, args(more...)...)).Error().To(MatchError(ContainSubstring(why)))
		Expect(annotation(ctx)).To(BeEmpty())
	}
	mount := func(ctx context.Context) {
		Expect(admin.Create(ctx, &corev1.Pod{ObjectMeta: metav1.ObjectMeta{Namespace: volume.Namespace, Name: "database"}, Spec: corev1.PodSpec{
			Containers: []corev1.Container{{Name: "main", Image: "none"}},
			Volumes: []corev1.Volume{{Name: "v", VolumeSource: corev1.VolumeSource{
				PersistentVolumeClaim: &corev1.PersistentVolumeClaimVolumeSource{ClaimName: "data"},
			}}},
		}})).To(Succeed())
	}
	ask := func(ctx context.Context) (keyboard io.Writer, output *gbytes.Buffer, result <-chan error) {
		keyboard, user.input = openTerminal()
		output, result = user.start(ctx, args()...)
		Eventually(said).Should(gbytes.Say(`(?s)1 +data-shard-1-3 .*2 +data-shard-2-1 .*bring it back.*older data.*512 KiB would be lost.*` +
			`offset 524288, length 524288.*type the volume's name, data: `))
		return keyboard, output, result
	}

	BeforeEach(func(ctx SpecContext) {
		addresses := []string{serveShard(), serveShard(), serveShard()}
		shards, id := "--shards="+strings.Join(addresses, ","), shardserver.NewVolumeID().String()
		image := filepath.Join(GinkgoT().TempDir(), "image")
		data = make([]byte, written)
		_, _ = rand.Read(data)
		Expect(os.WriteFile(image, data, 0o600)).To(Succeed())
		Expect(ecvolume(ctx, GinkgoWriter, "format", shards, "--k=2", "--capacity=16Mi", "--volume-id="+id)).To(Succeed())
		Expect(ecvolume(ctx, GinkgoWriter, "import", shards, image)).To(Succeed())

		namespace := newNamespace(ctx)
		volume = &v1alpha1.ECVolume{
			ObjectMeta: metav1.ObjectMeta{Namespace: namespace, Name: "data"}, Spec: v1alpha1.ECVolumeSpec{N: 3, K: 2, Capacity: resource.MustParse("16Mi")},
		}
		Expect(admin.Create(ctx, volume)).To(Succeed())
		// The others do answer, so the loss shows that the preview leaves them out.
		volume.Status = v1alpha1.ECVolumeStatus{VolumeID: id, HealthyShards: 1, Shards: []v1alpha1.ShardStatus{
			{Index: 0, Incarnation: 1, Name: "data-shard-0-1", State: v1alpha1.ShardHealthy, Address: addresses[0]},
			{Index: 1, Incarnation: 3, Name: "data-shard-1-3", State: v1alpha1.ShardLost, Address: addresses[1]},
			{Index: 2, Incarnation: 1, Name: "data-shard-2-1", State: v1alpha1.ShardUnreachable, Address: addresses[2]},
		}}
		report(ctx)
		Expect(admin.Create(ctx, &corev1.Pod{
			ObjectMeta: metav1.ObjectMeta{
				Namespace: namespace, Name: "data-shard-0-1",
				Labels: map[string]string{
					names.VolumeLabel: "data", names.ComponentLabel: names.ShardComponent, names.ManagedByLabel: names.ManagedBy, names.IndexLabel: "0",
					"sidecar.istio.io/inject": "false",
				},
				Annotations: map[string]string{"linkerd.io/inject": "disabled", "k8s.ovn.org/pod-networks": "its own"},
			},
			Spec: corev1.PodSpec{Containers: []corev1.Container{{Name: "agent", Image: "agent"}, {Name: "shard", Image: "ecvolume"}}},
		})).To(Succeed())
		startRelays(namespace)
		said = gbytes.NewBuffer()
		user = session{stderr: said, exec: func(ctx context.Context, pod *corev1.Pod, _ string, command []string, streams remotecommand.StreamOptions) error {
			relay = pod
			return ecvolume(ctx, streams.Stdout, command[1:]...)
		}}
	})

	It("shows the loss, asks, records the consent and follows the operator", func(ctx SpecContext) {
		volume.Status.LastRecovery = &v1alpha1.RecoveryStatus{JobRun: v1alpha1.JobRun{StartTime: metav1.Now(), Error: "an earlier one"}, Request: "earlier"}
		report(ctx)
		keyboard, output, result := ask(ctx)
		Expect(annotation(ctx)).To(BeEmpty())
		Expect(io.WriteString(keyboard, "data\n")).Error().NotTo(HaveOccurred())
		request := awaitRequest(ctx)
		Expect(request).To(Equal(v1alpha1.RecoveryRequest{UID: volume.UID, ID: request.ID, Disks: []string{"1-3", "2-1"}, MaxLossBytes: lost}))

		volume.Status.Conditions = []metav1.Condition{{
			Type: v1alpha1.ConditionProvisioned, Status: metav1.ConditionFalse, Reason: "Unschedulable", Message: "No spare node.", LastTransitionTime: metav1.Now(),
		}}
		report(ctx)
		Eventually(said).Should(gbytes.Say("No spare node."))
		answer(ctx, request.ID, "")
		Eventually(result).Should(Receive(BeNil()))
		Expect(output).To(gbytes.Say("Recovered data: gave up 512 KiB"))
		Expect(run(ctx, "status", "-n", volume.Namespace, "data")).To(ContainSubstring("Last recovery: gave up 512 KiB"))
	})

	It("first lets a copy be taken of what is left", func(ctx SpecContext) {
		volume.Status.Shards[1].Address, volume.Status.Shards[2].Address = "", ""
		report(ctx)
		dir, reportsLoss := GinkgoT().TempDir(), true
		// This process's standard output is not the pod's, so the data goes through a file.
		user.exec = func(ctx context.Context, _ *corev1.Pod, _ string, command []string, streams remotecommand.StreamOptions) error {
			if !reportsLoss {
				streams.Stderr = io.Discard
			}
			command[slices.Index(command, "-")] = dir + "/stream"
			err := ecvolume(ctx, streams.Stderr, command[1:]...)
			data, _ := os.ReadFile(dir + "/stream")
			_, _ = streams.Stdout.Write(data)
			return err
		}
		export := []string{"export", "-n", volume.Namespace, "data", "--length=1Mi", "--accept-loss"}
		Expect(user.run(ctx, append(export, dir+"/copy")...)).To(ContainSubstring("512 KiB is lost. These ranges were written as zeroes:\n  offset 524288"))
		Expect(os.ReadFile(dir + "/copy")).To(Equal(append(data[:lost:lost], make([]byte, lost)...)))

		reportsLoss = false
		Expect(user.run(ctx, append(export, dir+"/doubtful")...)).Error().To(MatchError(ContainSubstring("before it said what is lost")))
		Expect(dir + "/doubtful").NotTo(BeAnExistingFile())
	})

	It("takes no other answer", func(ctx SpecContext) {
		for _, typed := range []string{"yes\n", "\n", "\x04"} {
			keyboard, _, result := ask(ctx)
			Expect(io.WriteString(keyboard, typed)).Error().NotTo(HaveOccurred())
			Eventually(result).Should(Receive(MatchError(ContainSubstring("not confirmed"))))
		}
		Expect(annotation(ctx)).To(BeEmpty())
	})

	DescribeTable("asks for nothing if, while it waits for the answer,", func(ctx SpecContext, change func(context.Context), why string) {
		keyboard, _, result := ask(ctx)
		change(ctx)
		Expect(io.WriteString(keyboard, "data\n")).Error().NotTo(HaveOccurred())
		Eventually(result).Should(Receive(MatchError(ContainSubstring(why))))
		Expect(annotation(ctx)).To(BeEmpty())
	},
		Entry("a shard returns", func(ctx context.Context) { volume.Status.Shards[2].State = v1alpha1.ShardBehind; report(ctx) }, "has changed"),
		Entry("a pod comes", func(ctx context.Context) { mount(ctx) }, "in use by pod database"),
	)

	It("only shows with --dry-run, also while a pod uses the volume", func(ctx SpecContext) {
		mount(ctx)
		text, err := user.run(ctx, args("--dry-run", "-o", "json")...)
		Expect(err).NotTo(HaveOccurred())
		var preview recoveryPreview
		Expect(json.Unmarshal([]byte(text), &preview)).To(Succeed())
		Expect(preview).To(And(HaveField("LostBytes", int64(lost)), HaveField("Uncertain", true), HaveField("GivenUp", volume.Status.Shards[1:])))
		expectRefusal(ctx, "in use by pod database", "--accept-loss")

		Expect(relay.Spec.Containers[0].Image).To(Equal("ecvolume"))
		Expect(relay.Labels).To(Equal(map[string]string{names.VolumeLabel: "data", names.ComponentLabel: "relay", "sidecar.istio.io/inject": "false"}))
		Expect(relay.Annotations).To(Equal(map[string]string{"linkerd.io/inject": "disabled"}))
		Expect(admin.Get(ctx, client.ObjectKeyFromObject(relay), relay)).To(MatchError(ContainSubstring("not found")))
	})

	It("refuses without a terminal, past --max-loss, and on a preview that failed or broke off", func(ctx SpecContext) {
		user.input = strings.NewReader("data\n")
		expectRefusal(ctx, "no terminal")
		expectRefusal(ctx, "524288 bytes would be lost", "--accept-loss", "--max-loss=511Ki")
		for why, failure := range map[string]error{"broke": nil, "too old": errors.New("unknown flag: --dry-run")} {
			user.exec = func(context.Context, *corev1.Pod, string, []string, remotecommand.StreamOptions) error {
				return failure
			}
			expectRefusal(ctx, why, "--accept-loss")
		}
	})

	It("refuses a volume that has nothing left, or that a repair can mend", func(ctx SpecContext) {
		status := &volume.Status
		status.HealthyShards, status.Shards[0].State = 0, v1alpha1.ShardUnreachable
		report(ctx)
		expectRefusal(ctx, "nothing to recover from", "--accept-loss")

		status.HealthyShards, status.Shards[0].State, status.Shards[2].State = 2, v1alpha1.ShardHealthy, v1alpha1.ShardHealthy
		report(ctx)
		expectRefusal(ctx, "needs no recovery", "--accept-loss")

		By("but not one whose repair fails")
		status.LastRepair = &v1alpha1.RepairStatus{JobRun: v1alpha1.JobRun{StartTime: metav1.NewTime(time.Now().Add(-time.Hour)), Error: "data is lost"}}
		report(ctx)
		Expect(user.run(ctx, args("--dry-run")...)).To(And(ContainSubstring("data-shard-1-3"), ContainSubstring("No range would be lost")))
		answer(ctx, "since", "")
		expectRefusal(ctx, "needs no recovery", "--accept-loss")
	})

	It("takes up its request after an interruption, and fails with it", func(ctx SpecContext) {
		first, interrupt := context.WithCancel(ctx)
		defer interrupt()
		_, result := user.start(first, args("--accept-loss")...)
		request := awaitRequest(ctx)
		Eventually(said).Should(gbytes.Say("Waiting for the operator"))
		interrupt()
		Eventually(result).Should(Receive(MatchError(ContainSubstring("the request stands"))))

		_, result = user.start(ctx, args()...)
		Eventually(said).Should(gbytes.Say("asked for already"))
		Expect(awaitRequest(ctx)).To(Equal(request))
		answer(ctx, request.ID, "disk 2-1 answers again")
		Eventually(result).Should(Receive(MatchError(ContainSubstring("disk 2-1 answers again"))))
	})

	It("ends when the request is withdrawn", func(ctx SpecContext) {
		_, result := user.start(ctx, args("--accept-loss")...)
		awaitRequest(ctx)
		volume.Annotations = nil
		Expect(admin.Update(ctx, volume)).To(Succeed())
		Eventually(result).Should(Receive(MatchError(ContainSubstring("withdrawn"))))
	})
})
