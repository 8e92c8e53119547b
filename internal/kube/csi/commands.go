package csi

import (
	"context"
	"errors"
	"path/filepath"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"github.com/go-logr/logr"
	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"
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
		Short: "Serve the CSI controller service to the provisioner and the resizer",
		Args:  cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			scheme := runtime.NewScheme()
			if err := errors.Join(v1alpha1.AddToScheme(scheme), storagev1.AddToScheme(scheme)); err != nil {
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
		spec.RegisterControllerServer(server, &controller{api: api})
	})
}

// NodeCommand runs the node service, and registers it with the kubelet, until its context ends.
func NodeCommand() *cobra.Command {
	var name, kubeletDir string
	command := &cobra.Command{
		Use:   "csi-node",
		Short: "Serve the CSI node service to the kubelet",
		Args:  cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			return serveNode(command.Context(), kubeletDir, newNode(name, engine.SocketDir), log.Log)
		},
	}
	command.Flags().StringVar(&name, "node", "", "name of this node")
	command.Flags().StringVar(&kubeletDir, "kubelet-dir", "/var/lib/kubelet", "the kubelet's root directory, mounted at the path it has on the node")
	cobra.CheckErr(command.MarkFlagRequired("node"))
	return command
}

func nodeSocket(kubeletDir string) string {
	return filepath.Join(kubeletDir, "plugins", names.Driver, "csi.sock")
}

func serveNode(ctx context.Context, kubeletDir string, service *node, log logr.Logger) error {
	group, ctx := errgroup.WithContext(ctx)
	refusals := make(chan error, 1)
	group.Go(func() error {
		return serve(ctx, nodeSocket(kubeletDir), log, func(server *grpc.Server) {
			spec.RegisterIdentityServer(server, identity{})
			spec.RegisterNodeServer(server, service)
			// The kubelet calls the node service as soon as it finds the registrar, so that comes second.
			group.Go(func() error {
				return serve(ctx, filepath.Join(kubeletDir, "plugins_registry", names.Driver+"-reg.sock"), log, func(server *grpc.Server) {
					registration.RegisterRegistrationServer(server, registrar{endpoint: nodeSocket(kubeletDir), refusals: refusals})
				})
			})
		})
	})
	group.Go(func() error {
		select {
		case err := <-refusals:
			return err
		case <-ctx.Done():
			return nil
		}
	})
	return group.Wait()
}
