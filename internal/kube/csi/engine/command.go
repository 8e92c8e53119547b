package engine

import (
	"context"
	"os/signal"
	"path/filepath"

	"github.com/spf13/cobra"
	"sigs.k8s.io/controller-runtime/pkg/log"

	"github.com/ecvolume/ecvolume/internal/base/program"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/internal/frontend/blockdev"
	"github.com/ecvolume/ecvolume/internal/kube/names"
	"github.com/ecvolume/ecvolume/internal/metrics"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// Command runs a keeper and its engines until its context ends and its disk has been let go.
func Command() *cobra.Command {
	var (
		volumeID, socket, configPath, tlsDir, metricsAddress, controlAddress string
		kept                                                                 bool
		generation                                                           uint32
	)
	command := &cobra.Command{
		Use:   "attach",
		Short: "Serve a volume as a disk on this node, as an attachment pod does",
		Args:  cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			id, err := shardserver.ParseVolumeID(volumeID)
			if err != nil {
				return err
			}
			keys := shardserver.KeyFiles(filepath.Join(tlsDir, names.CAKey), filepath.Join(tlsDir, names.CertKey), filepath.Join(tlsDir, names.KeyKey))
			credentials, err := shardserver.TLS(keys)
			if err != nil {
				return err
			}
			// The engine inherits this, and the keeper has to be able to start the next.
			unguarded := blockdev.AvoidReclaimDeadlock()
			if !kept {
				warn(unguarded)
				return (&keeper{socket: Socket(socket), log: log.Log}).run(command.Context())
			}
			// An engine has nothing to put in order: the next one carries on.
			signal.Reset()
			exporter, err := metrics.Listen(context.WithoutCancel(command.Context()), metricsAddress)
			if err != nil {
				return err
			}
			defer exporter.Close()
			e := &engine{configPath: configPath, socket: Socket(socket), controlAddress: controlAddress, keys: keys, metrics: metrics.NewEngine(), log: log.Log}
			ServeWait(exporter, id, e.metrics)
			exporter.Start(e.metrics, e.log)
			return e.run(shardset.Config{Credentials: credentials, Volume: id}, generation)
		},
	}
	flags := command.Flags()
	flags.StringVar(&volumeID, "volume-id", "", "id of the volume that the shards must hold")
	flags.Uint32Var(&generation, "generation", 0, "attachment generation; the shards refuse one below the highest they have seen")
	flags.StringVar(&socket, "socket", "", "Unix socket on which to answer the node plugin")
	flags.StringVar(&configPath, "config", "", "JSON file with the shards' addresses and the capacity; changes are followed")
	flags.StringVar(&tlsDir, "tls-dir", "", "directory with ca.crt, tls.crt and tls.key")
	flags.StringVar(&metricsAddress, "metrics-listen", "", "host and port on which to serve Prometheus metrics, and tell the operator what I/O waits for")
	flags.StringVar(&controlAddress, "control-listen", "", "host and port on which to take and delete snapshots, for whoever has the volume's keys")
	flags.BoolVar(&kept, keptFlag, false, "be the engine of the keeper that started this process")
	cobra.CheckErr(flags.MarkHidden(keptFlag))
	program.Require(command, "volume-id", "generation", "socket", "config", "tls-dir")
	return command
}

func warn(unguarded error) {
	if unguarded != nil {
		log.Log.Info("Carrying on without the guard against stalls under memory pressure", "reason", unguarded.Error())
	}
	if timeout := blockdev.KernelTimeout(); timeout > 0 {
		log.Log.Info("The node's fs.fuse settings fail the disk if I/O waits too long", "after", timeout.String())
	}
}
