package plugin

import (
	"cmp"
	"context"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"github.com/onsi/gomega/gbytes"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/cli-runtime/pkg/genericclioptions"

	"github.com/ecvolume/ecvolume/internal/kube/plugin/doctor"
	"github.com/ecvolume/ecvolume/test/testenv"
)

func TestPlugin(t *testing.T) {
	RegisterFailHandler(Fail)
	SetDefaultEventuallyTimeout(time.Minute)
	RunSpecs(t, "kubectl ecvolume")
}

var (
	kubeconfig string
	admin      *cluster
	server     *testenv.Env
)

var _ = BeforeSuite(func() {
	var err error
	server, err = testenv.Start()
	Expect(err).NotTo(HaveOccurred())
	DeferCleanup(server.Stop)

	kubeconfig = filepath.Join(GinkgoT().TempDir(), "kubeconfig")
	Expect(os.WriteFile(kubeconfig, server.KubeConfig, 0o600)).To(Succeed())
	admin = &cluster{flags: &genericclioptions.ConfigFlags{KubeConfig: &kubeconfig}}
	Expect(admin.connect()).To(Succeed())
})

// A session is what a test puts around the plugin. The zero value has no input, and execs for real.
type session struct {
	exec   doctor.Exec
	input  io.Reader
	stderr io.Writer
}

func start(ctx context.Context, args ...string) (output *gbytes.Buffer, result <-chan error) {
	return session{}.start(ctx, args...)
}

func run(ctx context.Context, args ...string) (string, error) { return session{}.run(ctx, args...) }

// start runs the plugin in the background.
func (s session) start(ctx context.Context, args ...string) (output *gbytes.Buffer, result <-chan error) {
	root, done := NewCommand(), make(chan error, 1)
	if s.exec != nil {
		root = newCommand(&cluster{exec: s.exec})
	}
	output = gbytes.NewBuffer()
	root.SilenceErrors, root.SilenceUsage = true, true
	root.SetOut(output)
	root.SetIn(cmp.Or[io.Reader](s.input, strings.NewReader("")))
	root.SetErr(cmp.Or[io.Writer](s.stderr, GinkgoWriter))
	root.SetArgs(append([]string{args[0], "--kubeconfig=" + kubeconfig}, args[1:]...))
	go func() { done <- root.ExecuteContext(ctx) }()
	return output, done
}

func (s session) run(ctx context.Context, args ...string) (string, error) {
	output, result := s.start(ctx, args...)
	err := <-result
	return string(output.Contents()), err
}

func newNamespace(ctx context.Context) string {
	GinkgoHelper()
	namespace := &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{GenerateName: "test-"}}
	Expect(admin.Create(ctx, namespace)).To(Succeed())
	return namespace.Name
}
