package plugin

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/go-logr/logr"
	"github.com/spf13/cobra"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/cli-runtime/pkg/genericclioptions"
	clientscheme "k8s.io/client-go/kubernetes/scheme"
	corev1client "k8s.io/client-go/kubernetes/typed/core/v1"
	"k8s.io/client-go/rest"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/log"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/base/pause"
	"github.com/ecvolume/ecvolume/internal/kube/plugin/doctor"
)

const (
	pollInterval = time.Second
	// requestsPerSecond lets doctor ask each node of a large cluster. The client's default is 5.
	requestsPerSecond = 50
)

// cluster is the API server and namespace that kubectl's flags choose.
type cluster struct {
	flags *genericclioptions.ConfigFlags
	// exec is execInPod, except in tests that have no kubelet.
	exec doctor.Exec

	// Set by connect.
	client.Client
	core      corev1client.CoreV1Interface
	config    *rest.Config
	namespace string
}

func (c *cluster) connect() (err error) {
	if c.Client != nil {
		return nil
	}
	log.SetLogger(logr.Discard())
	if c.namespace, _, err = c.flags.ToRawKubeConfigLoader().Namespace(); err != nil {
		return err
	}
	if c.config, err = c.flags.ToRESTConfig(); err != nil {
		return err
	}
	c.config.QPS, c.config.Burst = requestsPerSecond, requestsPerSecond
	if c.core, err = corev1client.NewForConfig(c.config); err != nil {
		return err
	}
	scheme := runtime.NewScheme()
	if err := errors.Join(clientscheme.AddToScheme(scheme), v1alpha1.AddToScheme(scheme)); err != nil {
		return err
	}
	c.Client, err = client.New(c.config, client.Options{Scheme: scheme})
	return err
}

func (c *cluster) volume(ctx context.Context, name string) (*v1alpha1.ECVolume, error) {
	if err := c.connect(); err != nil {
		return nil, err
	}
	volume := &v1alpha1.ECVolume{}
	err := c.Get(ctx, client.ObjectKey{Namespace: c.namespace, Name: name}, volume)
	if meta.IsNoMatchError(err) {
		return nil, errors.New("ecvolume is not installed in this cluster")
	}
	volume.SetGroupVersionKind(v1alpha1.GroupVersion.WithKind("ECVolume"))
	return volume, err
}

// follow shows volume to done, and each later state of it, until that is true.
func (c *cluster) follow(ctx context.Context, volume *v1alpha1.ECVolume, done func(*v1alpha1.ECVolume) (bool, error)) error {
	for {
		if finished, err := done(volume); finished || err != nil {
			return err
		}
		err := pause.For(ctx, pollInterval)
		if err != nil {
			return err
		}
		if volume, err = c.volume(ctx, volume.Name); err != nil {
			return err
		}
	}
}

// annotate records a request for the operator to act on.
func (c *cluster) annotate(ctx context.Context, object client.Object, key, value string) error {
	patch := fmt.Appendf(nil, `{"metadata":{"annotations":{%q:%q}}}`, key, value)
	return c.Patch(ctx, object, client.RawPatch(types.MergePatchType, patch))
}

func requireFormatted(volume *v1alpha1.ECVolume) error {
	if volume.Status.VolumeID == "" {
		return fmt.Errorf("volume %s is not formatted yet: see 'kubectl ecvolume status %[1]s'", volume.Name)
	}
	return nil
}

// completeVolume completes the first argument, and leaves later ones to the shell.
func (c *cluster) completeVolume(cmd *cobra.Command, args []string, _ string) (names []string, _ cobra.ShellCompDirective) {
	if len(args) > 0 {
		return nil, cobra.ShellCompDirectiveDefault
	}
	var volumes v1alpha1.ECVolumeList
	if c.connect() == nil && c.List(cmd.Context(), &volumes, client.InNamespace(c.namespace)) == nil {
		for i := range volumes.Items {
			names = append(names, volumes.Items[i].Name)
		}
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}

func (c *cluster) completeNamespace(cmd *cobra.Command, _ []string, _ string) (names []string, _ cobra.ShellCompDirective) {
	var namespaces corev1.NamespaceList
	if c.connect() == nil && c.List(cmd.Context(), &namespaces) == nil {
		for i := range namespaces.Items {
			names = append(names, namespaces.Items[i].Name)
		}
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}
