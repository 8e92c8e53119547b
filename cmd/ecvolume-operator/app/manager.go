package app

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime/debug"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/types"
	clientscheme "k8s.io/client-go/kubernetes/scheme"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/healthz"
	metrics "sigs.k8s.io/controller-runtime/pkg/metrics/server"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/controllers/ecvolume"
)

const containerName = "operator"

type settings struct {
	ecvolume.Options
	maxBackups                   int
	leaderElect                  bool
	metricsAddress, probeAddress string
}

func runManager(ctx context.Context, s settings) error {
	switch {
	case s.Namespace == "":
		return errors.New("give --namespace, or set POD_NAMESPACE")
	case s.MaxRepairs < 1 || s.MaxScrubs < 1 || s.maxBackups < 1:
		return errors.New("--max-concurrent-repairs, --max-concurrent-scrubs and --max-concurrent-backups must be at least 1")
	}
	if os.Getenv("GOGC") == "" {
		// The heap is mostly a cache that never shrinks, so the usual doubling would be memory spent on nothing.
		debug.SetGCPercent(20)
	}
	scheme := runtime.NewScheme()
	if err := errors.Join(clientscheme.AddToScheme(scheme), v1alpha1.AddToScheme(scheme)); err != nil {
		return err
	}
	config, err := ctrl.GetConfig()
	if err != nil {
		return err
	}
	mgr, err := ctrl.NewManager(config, ctrl.Options{
		Scheme:                        scheme,
		Cache:                         ecvolume.CacheOptions(s.Namespace),
		Metrics:                       metrics.Options{BindAddress: s.metricsAddress},
		HealthProbeBindAddress:        s.probeAddress,
		LeaderElection:                s.leaderElect,
		LeaderElectionID:              "ecvolume-operator",
		LeaderElectionNamespace:       s.Namespace,
		LeaderElectionReleaseOnCancel: true,
	})
	if err != nil {
		return err
	}
	if s.Image == "" {
		if s.Image, err = ownImage(ctx, mgr.GetAPIReader(), s.Namespace); err != nil {
			return fmt.Errorf("give --image, since the operator's own is unknown: %w", err)
		}
	}
	if err := errors.Join(mgr.AddHealthzCheck("ping", healthz.Ping), mgr.AddReadyzCheck("ping", healthz.Ping), addControllers(ctx, mgr, s)); err != nil {
		return err
	}
	return mgr.Start(ctx)
}

// ownImage lets one change to the Deployment upgrade the operator and all that it runs.
func ownImage(ctx context.Context, reader client.Reader, namespace string) (string, error) {
	name := os.Getenv("POD_NAME")
	if name == "" {
		return "", errors.New("POD_NAME is not set")
	}
	var pod corev1.Pod
	if err := reader.Get(ctx, types.NamespacedName{Namespace: namespace, Name: name}, &pod); err != nil {
		return "", err
	}
	for _, container := range pod.Spec.Containers {
		if container.Name == containerName {
			return container.Image, nil
		}
	}
	return "", fmt.Errorf("pod %s has no container named %s", name, containerName)
}
