// Package testenv starts a real API server, with the CRD installed, for tests.
package testenv

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"time"

	clientscheme "k8s.io/client-go/kubernetes/scheme"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/envtest"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
)

// Env is a running API server. The caller stops it.
type Env struct {
	*envtest.Environment
	// Client is an administrator's, with no cache.
	Client client.WithWatch
}

// Path returns the path of a file in the repository.
func Path(relative string) string {
	_, file, _, _ := runtime.Caller(0)
	return filepath.Join(filepath.Dir(file), "..", "..", relative)
}

// Start takes its programs from KUBEBUILDER_ASSETS, or else builds the pinned ones.
// TEST_ASSET_KUBE_APISERVER replaces the API server alone.
func Start(changes ...func(*envtest.Environment)) (*Env, error) {
	assets := os.Getenv("KUBEBUILDER_ASSETS")
	if assets == "" {
		build := exec.Command(Path("hack/tool.sh"), "kubernetes", "etcd", "kube-apiserver", "kubectl")
		build.Stderr = os.Stderr
		out, err := build.Output()
		if err != nil {
			return nil, fmt.Errorf("building the API server: %w", err)
		}
		assets = strings.TrimSpace(string(out))
	}
	if err := v1alpha1.AddToScheme(clientscheme.Scheme); err != nil {
		return nil, err
	}
	env := &Env{Environment: &envtest.Environment{
		BinaryAssetsDirectory:    assets,
		UseExistingCluster:       new(false),
		CRDDirectoryPaths:        []string{Path("config/crd/bases")},
		ErrorIfCRDPathMissing:    true,
		CRDInstallOptions:        envtest.CRDInstallOptions{MaxTime: time.Minute},
		ControlPlaneStartTimeout: 3 * time.Minute,
		ControlPlaneStopTimeout:  time.Minute,
	}}
	for _, change := range changes {
		change(env.Environment)
	}
	config, err := env.Start()
	if err == nil {
		env.Client, err = client.NewWithWatch(config, client.Options{})
	}
	if err != nil {
		return nil, errors.Join(err, env.Stop())
	}
	return env, nil
}
