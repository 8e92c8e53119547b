// Package cluster gives specs their hold on the test cluster that hack/cluster.sh runs.
//
// Functions that return no error fail the running spec instead. What they disturb, they put back when it ends.
package cluster

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/go-logr/logr"
	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/client-go/kubernetes/scheme"
	corev1client "k8s.io/client-go/kubernetes/typed/core/v1"
	"k8s.io/client-go/tools/clientcmd"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/log"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
)

const (
	// Patience is how long a spec waits for any one thing.
	Patience = 3 * time.Minute
	// OperatorNamespace is where ecvolume is installed.
	OperatorNamespace = "ecvolume-system"
	// Image is the product's image, and WorkloadImage one with a shell, sqlite3 and fstrim. Every node has both.
	Image         = "ecvolume:dev"
	WorkloadImage = "ecvolume-workload:dev"
	// StorageClass is the default class. Its PVs are directories on the workers.
	StorageClass = "local-disks"
)

var (
	// Client reads straight from the API server.
	Client client.WithWatch
	// ControlPlane is the tainted node that runs the operator. No spec takes it away.
	ControlPlane string
	// Repository is the root of the source tree.
	Repository string

	core corev1client.CoreV1Interface
)

// Connect finds the cluster that hack/with-cluster.sh prepared. It refuses any other, since specs destroy things.
func Connect() error {
	name, kubeconfig := os.Getenv("CLUSTER_NAME"), os.Getenv("KUBECONFIG")
	if name == "" || !strings.HasSuffix(kubeconfig, filepath.Join("ecvolume", "clusters", name, "kubeconfig")) {
		return errors.New("this suite runs only on its own test cluster: use make e2e")
	}
	ControlPlane = name + "-control-plane"

	module, err := run(context.Background(), "", "go", "env", "GOMOD")
	if err != nil {
		return err
	}
	Repository = filepath.Dir(module)

	config, err := clientcmd.BuildConfigFromFlags("", kubeconfig)
	if err != nil {
		return err
	}
	config.QPS = -1
	log.SetLogger(logr.Discard())
	types := runtime.NewScheme()
	if err := errors.Join(scheme.AddToScheme(types), v1alpha1.AddToScheme(types)); err != nil {
		return err
	}
	if core, err = corev1client.NewForConfig(config); err != nil {
		return err
	}
	Client, err = client.NewWithWatch(config, client.Options{Scheme: types})
	return err
}

// PostToPod makes an HTTP request to a pod, by way of the API server.
func PostToPod(ctx context.Context, namespace, pod, port, path string, body []byte) ([]byte, error) {
	answer, err := core.RESTClient().Post().Namespace(namespace).Resource("pods").Name(pod + ":" + port).
		SubResource("proxy").Suffix(path).Body(body).DoRaw(ctx)
	if err != nil {
		return nil, fmt.Errorf("%s of pod %s: %w: %s", path, pod, err, answer)
	}
	return answer, nil
}

// Kubectl returns what kubectl printed, trimmed. An error carries its standard error.
func Kubectl(ctx context.Context, args ...string) (string, error) {
	return run(ctx, "", "kubectl", args...)
}

// MustKubectl is Kubectl that has to succeed.
func MustKubectl(ctx context.Context, args ...string) string {
	GinkgoHelper()
	output, err := Kubectl(ctx, args...)
	Expect(err).NotTo(HaveOccurred())
	return output
}

// Apply runs kubectl apply on a manifest.
func Apply(ctx context.Context, namespace, manifest string) error {
	_, err := run(ctx, manifest, "kubectl", "apply", "--namespace", namespace, "--filename", "-")
	return err
}

// Exec runs a command in a pod's first container.
func Exec(ctx context.Context, namespace, pod string, command ...string) (string, error) {
	return Kubectl(ctx, append([]string{"exec", "--namespace", namespace, pod, "--"}, command...)...)
}

// ExecWithInput is Exec for a command that reads its standard input.
func ExecWithInput(ctx context.Context, namespace, pod, input string, command ...string) (string, error) {
	return run(ctx, input, "kubectl", append([]string{"exec", "--stdin", "--namespace", namespace, pod, "--"}, command...)...)
}

func script(ctx context.Context, args ...string) (string, error) {
	return run(ctx, "", filepath.Join(Repository, "hack", "cluster.sh"), args...)
}

func mustScript(ctx context.Context, verb string, args ...string) {
	GinkgoHelper()
	_, err := script(ctx, append([]string{verb}, args...)...)
	Expect(err).NotTo(HaveOccurred())
}

func run(ctx context.Context, input, program string, args ...string) (string, error) {
	var stdout, stderr bytes.Buffer
	command := exec.CommandContext(ctx, program, args...)
	command.Stdin, command.Stdout, command.Stderr = strings.NewReader(input), &stdout, &stderr
	command.WaitDelay = 10 * time.Second
	err := command.Run()
	if err != nil {
		err = fmt.Errorf("%s %s: %w: %s", filepath.Base(program), strings.Join(args, " "), err, bytes.TrimSpace(stderr.Bytes()))
	}
	return strings.TrimSpace(stdout.String()), err
}
