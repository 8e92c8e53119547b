package cli

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/ecvolume/ecvolume/internal/base/program"
	"github.com/ecvolume/ecvolume/internal/engine/volume"
	"github.com/ecvolume/ecvolume/internal/frontend/nbd"
	"github.com/ecvolume/ecvolume/internal/metrics"
)

type nbdOptions struct {
	target
	socket, metrics string
	volume          volume.Options
}

func nbdCommand() *cobra.Command {
	var o nbdOptions
	cmd := &cobra.Command{
		Use:   "nbd --shards A,B,… --socket PATH",
		Short: "Serve the volume as a network block device",
		Long: `Serve the volume over NBD, on a Unix socket that only this user can open. It
becomes the volume's writer and fences any other. It runs until it is fenced in
turn, or until SIGTERM or SIGINT, when it flushes first.

While too few shards are up, requests wait and do not fail: --timeout bounds only
the start and the last flush. There are at most 16 connections, and a read or
write is at most 32Mi. Past 256 requests or 32Mi under way, further ones wait.`,
		Example: `  ecvolume nbd --shards $SHARDS --insecure --socket vol.sock &
  nbdcopy disk.img 'nbd+unix:///?socket=vol.sock'`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			_, err := withShards(cmd, &o.target, func(ctx context.Context, c *connection) (struct{}, error) {
				return struct{}{}, o.run(ctx, c)
			})
			return err
		},
	}
	o.addFlags(cmd)
	o.verbose = true // a server always logs
	cobra.CheckErr(cmd.Flags().MarkHidden("verbose"))
	cmd.Flags().StringVar(&o.socket, "socket", "", "`PATH` of the socket to make")
	cmd.Flags().BoolVar(&o.volume.ReadOnly, "read-only", false, "refuse writes, fence nobody, and need only k shards")
	addMetricsFlag(cmd, &o.metrics)
	program.Require(cmd, "socket")
	return cmd
}

func (o *nbdOptions) run(ctx context.Context, c *connection) error {
	needed := toWrite
	if o.volume.ReadOnly {
		needed = toRead
	}
	// Listen first: a second server on the same socket must not fence the first.
	listener, err := nbd.Listen(ctx, o.socket)
	if err != nil {
		return err
	}
	defer func() { _ = listener.Close() }()
	exporter, err := metrics.Listen(ctx, o.metrics)
	if err != nil {
		return err
	}
	defer exporter.Close()
	if _, err := c.survey(ctx, needed); err != nil {
		return err
	}
	engine := metrics.NewEngine()
	exporter.Start(engine, c.log)
	o.volume.Log = c.log
	v, err := volume.Open(ctx, c.set, o.volume)
	if err != nil {
		return err
	}
	v.LimitMemory()

	serving, stop := context.WithCancel(ctx)
	defer stop()
	go func() {
		<-v.Done()
		stop()
	}()
	if !o.volume.ReadOnly {
		err = v.MarkHoldsData(ctx)
	}
	if err == nil {
		server := nbd.NewServer(engine.Watch(v), nbd.Options{ReadOnly: o.volume.ReadOnly, Log: c.log})
		c.log.Info("Serving NBD", "socket", o.socket, "capacity", v.Capacity())
		err = server.Serve(serving, listener)
	}
	return errors.Join(err, flushAndClose(context.WithoutCancel(ctx), v, c.timeout))
}

func flushAndClose(ctx context.Context, v *volume.Volume, timeout time.Duration) error {
	if timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, timeout)
		defer cancel()
	}
	ended, err := v.Err(), v.Close(ctx)
	if ended != nil {
		return ended
	}
	if err != nil {
		return fmt.Errorf("writes since the last flush may be lost: %w", err)
	}
	return nil
}
