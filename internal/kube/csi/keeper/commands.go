package keeper

import (
	"context"
	"encoding/json"

	"github.com/spf13/cobra"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	corev1 "k8s.io/client-go/kubernetes/typed/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client/config"
	"sigs.k8s.io/controller-runtime/pkg/log"

	"github.com/ecvolume/ecvolume/internal/base/program"
	"github.com/ecvolume/ecvolume/internal/frontend/blockdev"
	"github.com/ecvolume/ecvolume/internal/kube/csi/engine"
	"github.com/ecvolume/ecvolume/internal/kube/csi/orders"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// Command runs a node's keeper. Its program needs engine.Command too.
func Command() *cobra.Command {
	var (
		n   = &node{}
		g   = gateway{mounts: n.mounts, ready: n.ready.Load}
		pod types.NamespacedName
	)
	command := &cobra.Command{
		Use:   "keeper",
		Short: "Run the engines of the volumes that are attached to this node",
		Args:  cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) (err error) {
			if n.publish, err = publisherFor(pod); err != nil {
				return err
			}
			n.log = log.Log
			prepareProcess()
			if err := g.start(command.Context(), n.log); err != nil {
				return err
			}
			return n.run(command.Context())
		},
	}
	flags := command.Flags()
	flags.StringVar(&pod.Namespace, "namespace", "", "namespace of this pod")
	flags.StringVar(&pod.Name, "pod", "", "name of this pod, in whose annotation it reports")
	flags.StringVar(&n.ordersPath, "orders", "", "file with this pod's annotation "+orders.Annotation)
	flags.StringVar(&n.dir, "dir", engine.SocketDir, "directory that it shares with the node plugin")
	g.addFlags(flags)
	program.Require(command, "namespace", "pod", "orders")
	return command
}

func publisherFor(pod types.NamespacedName) (func(context.Context, string) error, error) {
	restConfig, err := config.GetConfig()
	if err != nil {
		return nil, err
	}
	api, err := corev1.NewForConfig(restConfig)
	if err != nil {
		return nil, err
	}
	return func(ctx context.Context, report string) error {
		patch, err := json.Marshal(metav1.PartialObjectMetadata{ObjectMeta: metav1.ObjectMeta{Annotations: map[string]string{orders.ReportAnnotation: report}}})
		if err == nil {
			_, err = api.Pods(pod.Namespace).Patch(ctx, pod.Name, types.MergePatchType, patch, metav1.PatchOptions{})
		}
		return err
	}, nil
}

// HolderCommand runs a holder. It needs a container without the volumes' mounts: a process that ends with the last
// reference to one would wait for I/O on a disk that only its own end can fail.
func HolderCommand() *cobra.Command {
	var dir string
	command := &cobra.Command{
		Use:   "holder",
		Short: "Keep this node's disks alive while its keeper is replaced",
		Args:  cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			h, err := startHolder(context.WithoutCancel(command.Context()), dir, log.Log)
			if err == nil {
				<-command.Context().Done()
				h.awaitRelief()
			}
			return err
		},
	}
	command.Flags().StringVar(&dir, "dir", engine.SocketDir, "directory that it shares with the keeper")
	return command
}

// AttachCommand keeps one volume's disk, with no other holder, until its context ends and the disk has been let go.
func AttachCommand() *cobra.Command {
	var (
		m mount
		g = gateway{mounts: func() []*mount { return []*mount{&m} }, ready: func() bool { return true }}
	)
	command := &cobra.Command{
		Use:   "attach",
		Short: "Serve one volume as a disk on this machine",
		Args:  cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			id, err := shardserver.ParseVolumeID(m.VolumeID)
			if err != nil {
				return err
			}
			if _, err := shardserver.TLS(m.Keys()); err != nil {
				return err
			}
			m.VolumeID, m.Name, m.private, m.log = id.String(), id.String(), m.Socket+".private", log.Log
			prepareProcess()
			stop := command.Context()
			if err := g.start(stop, m.log); err != nil {
				return err
			}
			disk, err := blockdev.NewDisk(m.Socket.Label())
			if err != nil {
				return err
			}
			defer disk.Close()
			return m.run(context.WithoutCancel(stop), stop, disk, func() error { return nil })
		},
	}
	m.AddFlags(command)
	g.addFlags(command.Flags())
	program.Require(command, "volume-id", "generation", "socket", "config", "tls-dir")
	return command
}

func prepareProcess() {
	// The engines inherit it, and the keeper has to be able to start the next.
	if err := blockdev.AvoidReclaimDeadlock(); err != nil {
		log.Log.Info("Carrying on without the guard against stalls under memory pressure", "reason", err.Error())
	}
	if timeout := blockdev.KernelTimeout(); timeout > 0 {
		log.Log.Info("The node's fs.fuse settings fail a disk whose I/O waits too long", "after", timeout.String())
	}
}
