package plugin

import (
	"context"
	"os"
	"path/filepath"
	"testing"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"github.com/onsi/gomega/gbytes"
	"k8s.io/cli-runtime/pkg/genericclioptions"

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
)

var _ = BeforeSuite(func() {
	server, err := testenv.Start()
	Expect(err).NotTo(HaveOccurred())
	DeferCleanup(server.Stop)

	kubeconfig = filepath.Join(GinkgoT().TempDir(), "kubeconfig")
	Expect(os.WriteFile(kubeconfig, server.KubeConfig, 0o600)).To(Succeed())
	admin = &cluster{flags: &genericclioptions.ConfigFlags{KubeConfig: &kubeconfig}}
	Expect(admin.connect()).To(Succeed())
})

// start runs the plugin in the background.
func start(ctx context.Context, args ...string) (output *gbytes.Buffer, result <-chan error) {
	root, done := NewCommand(), make(chan error, 1)
	output = gbytes.NewBuffer()
	root.SilenceErrors, root.SilenceUsage = true, true
	root.SetOut(output)
	root.SetErr(GinkgoWriter)
	root.SetArgs(append([]string{args[0], "--kubeconfig", kubeconfig}, args[1:]...))
	go func() { done <- root.ExecuteContext(ctx) }()
	return output, done
}

func run(ctx context.Context, args ...string) (string, error) {
	output, result := start(ctx, args...)
	err := <-result
	return string(output.Contents()), err
}
