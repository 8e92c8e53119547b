package csi

import (
	"context"
	"errors"
	"path/filepath"
	"time"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"github.com/go-logr/logr"
	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"
	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	"k8s.io/apimachinery/pkg/runtime"
	registration "k8s.io/kubelet/pkg/apis/pluginregistration/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/client/config"
	"sigs.k8s.io/controller-runtime/pkg/log"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/kube/csi/engine"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

// ControllerCommand runs the controller service until its context ends.
func ControllerCommand() *cobra.Command {
	var socket string
	command := &cobra.Command{
		Use:   "csi-controller",
		Short: "Serve the CSI controller service to the provisioner, the resizer and the snapshotter",
		Args:  cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			scheme := runtime.NewScheme()
			if err := errors.Join(v1alpha1.AddToScheme(scheme), corev1.AddToScheme(scheme), storagev1.AddToScheme(scheme)); err != nil {
				return err
			}
			restConfig, err := config.GetConfig()
			if err != nil {
				return err
			}
			api, err := client.New(restConfig, client.Options{Scheme: scheme})
			if err != nil {
				return err
			}
			return serveController(command.Context(), socket, api, log.Log)
		},
	}
	command.Flags().StringVar(&socket, "socket", "", "Unix socket to listen on")
	cobra.CheckErr(command.MarkFlagRequired("socket"))
	return command
}

func serveController(ctx context.Context, socket string, api client.Client, log logr.Logger) error {
	return serve(ctx, socket, log, func(server *grpc.Server) {
		spec.RegisterIdentityServer(server, identity{})
		spec.RegisterControllerServer(server, &controller{api: api, snapshotPatience: snapshotPatience})
	})
}

// NodeCommand runs the node service, and registers it with the kubelet, until its context ends.
func NodeCommand() *cobra.Command {
	var name, dir string
	command := &cobra.Command{
		Use:   "csi-node",
		Short: "Serve the CSI node service to the kubelet",
		Args:  cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			return serveNode(command.Context(), newNode(name, kubeletDir(dir), engine.SocketDir), time.After(kubeletPatience), log.Log)
		},
	}
	command.Flags().StringVar(&name, "node", "", "name of this node")
	command.Flags().StringVar(&dir, "kubelet-dir", "/var/lib/kubelet", "the kubelet's root directory, mounted at the path it has on the node")
	cobra.CheckErr(command.MarkFlagRequired("node"))
	return command
}

// kubeletPatience is how long the kubelet may take to find the plugin. It usually takes a second.
const kubeletPatience = 2 * time.Minute

// serveNode fails if no kubelet has found the plugin when overdue delivers.
func serveNode(ctx context.Context, service *node, overdue <-chan time.Time, log logr.Logger) error {
	dir := service.kubelet
	if err := dir.checkRegistry(); err != nil {
		return err
	}
	group, ctx := errgroup.WithContext(ctx)
	freezer := freezer{service, log}
	freezer.thawLeftovers()
	group.Go(func() error { return freezer.serve(ctx) })
	go newTrimmer(service, log).run(ctx, trimLookInterval)
	refusals := make(chan error, 1)
	greeter := &registrar{endpoint: dir.pluginSocket(), refusals: refusals}
	group.Go(func() error {
		return serve(ctx, dir.pluginSocket(), log, func(server *grpc.Server) {
			spec.RegisterIdentityServer(server, identity{})
			spec.RegisterNodeServer(server, service)
			// The kubelet calls the node service as soon as it finds the registrar, so that comes second.
			group.Go(func() error {
				return serve(ctx, filepath.Join(dir.registry(), names.Driver+"-reg.sock"), log, func(server *grpc.Server) {
					registration.RegisterRegistrationServer(server, greeter)
				})
			})
		})
	})
	group.Go(func() error {
		for {
			select {
			case err := <-refusals:
				return err
			case <-overdue:
				if !greeter.found.Load() {
					return dir.notTheKubelets("no kubelet has found the plugin in " + dir.registry())
				}
			case <-ctx.Done():
				return nil
			}
		}
	})
	return group.Wait()
}
