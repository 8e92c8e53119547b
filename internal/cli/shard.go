package cli

import (
	"context"
	"errors"
	"net"

	"github.com/spf13/cobra"

	"github.com/ecvolume/ecvolume/internal/base/program"
	"github.com/ecvolume/ecvolume/internal/metrics"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

type shardOptions struct {
	transport
	dir, listen, metrics string
}

func shardCommand() *cobra.Command {
	var o shardOptions
	cmd := &cobra.Command{
		Use:   "shard --dir DIR --listen HOST:PORT",
		Short: "Serve one shard from a directory",
		Long: `Serve one shard from a directory, until SIGTERM, SIGINT or SIGHUP. A new directory
is a blank shard, for format or repair to fill. TLS files are read again for each
connection, so renewing them needs no restart.`,
		Example: "  ecvolume shard --dir /srv/shard0 --listen 127.0.0.1:7420 --insecure",
		Args:    cobra.NoArgs,
		RunE:    func(cmd *cobra.Command, _ []string) error { return o.run(cmd) },
	}
	cmd.Flags().StringVar(&o.dir, "dir", "", "the shard's `DIR`, made if it is missing")
	cmd.Flags().StringVar(&o.listen, "listen", "", "`HOST:PORT` to listen on; port 0 picks one, and the log names it")
	addMetricsFlag(cmd, &o.metrics)
	o.addFlags(cmd)
	program.Require(cmd, "dir", "listen")
	return cmd
}

func addMetricsFlag(cmd *cobra.Command, address *string) {
	cmd.Flags().StringVar(address, "metrics-listen", "", "serve Prometheus metrics in plain HTTP on `HOST:PORT`")
}

func (o *shardOptions) run(cmd *cobra.Command) error {
	ctx, log := cmd.Context(), newLogger(cmd)
	if o.dir == "" || o.listen == "" {
		return errors.New("--dir and --listen cannot be empty")
	}
	creds, err := o.credentials()
	if err != nil {
		return err
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", o.listen)
	if err != nil {
		return err
	}
	defer func() { _ = listener.Close() }()
	exporter, err := metrics.Listen(ctx, o.metrics)
	if err != nil {
		return err
	}
	defer exporter.Close()
	store, err := shardserver.Open(o.dir, log)
	if err != nil {
		return err
	}
	exporter.Start(metrics.Shard(store), log)

	server := shardserver.NewServer(store, creds)
	defer context.AfterFunc(ctx, server.Stop)()
	log.Info("Serving a shard", "address", listener.Addr().String(), "dir", o.dir)
	if err = server.Serve(listener); ctx.Err() != nil {
		err = nil
	}
	server.Stop()
	return errors.Join(err, store.Close())
}
