package v1alpha1_test

import (
	"errors"
	"io"
	"os"
	"testing"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"sigs.k8s.io/controller-runtime/pkg/envtest"
	"sigs.k8s.io/controller-runtime/pkg/log"

	"github.com/ecvolume/ecvolume/test/testenv"
)

var (
	env     *testenv.Env
	kubectl func(args ...string) (stdout, stderr io.Reader, err error)
)

func TestAPI(t *testing.T) {
	RegisterFailHandler(Fail)
	RunSpecs(t, "API")
}

var _ = BeforeSuite(func() {
	log.SetLogger(GinkgoLogr)
	var err error
	env, err = testenv.Start()
	Expect(err).NotTo(HaveOccurred())
	DeferCleanup(env.Stop)
	user, err := env.AddUser(envtest.User{Name: "user", Groups: []string{"system:masters"}}, nil)
	Expect(err).NotTo(HaveOccurred())
	command, err := user.Kubectl()
	Expect(err).NotTo(HaveOccurred())
	command.Opts = append(command.Opts, "--cache-dir="+GinkgoT().TempDir())
	kubectl = command.Run
})

// apply sends a manifest through the real kubectl, whose YAML parser is what users meet.
func apply(manifest string, flags ...string) (string, error) {
	file := GinkgoT().TempDir() + "/manifest.yaml"
	Expect(os.WriteFile(file, []byte(manifest), 0o600)).To(Succeed())
	return run(append([]string{"apply", "-f", file}, flags...)...)
}

func run(args ...string) (string, error) {
	stdout, stderr, err := kubectl(args...)
	if err != nil {
		complaint, _ := io.ReadAll(stderr)
		return "", errors.New(string(complaint))
	}
	out, err := io.ReadAll(stdout)
	return string(out), err
}
