package cli

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/ecvolume/ecvolume/internal/engine/volume"
	"github.com/ecvolume/ecvolume/internal/frontend/nbd"
	"github.com/ecvolume/ecvolume/internal/metrics"
)

type nbdOptions struct {
	target
	socket, listen, listenTLS, metrics string
	volume                             volume.Options
}

func nbdCommand() *cobra.Command {
	var o nbdOptions
	cmd := &cobra.Command{
		Use:   "nbd --shards A,B,… (--socket PATH | --listen HOST:PORT)",
		Short: "Serve the volume as a network block device",
		Long: `Serve the volume over NBD, on a Unix socket that only this user can open, on TCP, or
on both. It becomes the volume's writer and fences any other. It runs until it is
fenced in turn, or until SIGTERM, SIGINT or SIGHUP, when it flushes first. Clients
can ask where the holes are (base:allocation), and so skip them.

On TCP a client needs TLS and a certificate from the CA in --listen-tls, whose files
are read again for each connection. Without that flag, --insecure serves plain text
to whoever connects. A TCP client that takes no replies for a minute is dropped.

While too few shards are up, requests wait and do not fail: --timeout bounds only
the start and the last flush. Each socket takes at most 16 connections, and a read or
write is at most 32Mi. Past 256 requests or 32Mi under way, further ones wait.`,
		Example: `  ecvolume nbd --shards $SHARDS --insecure --socket vol.sock &
  nbdcopy disk.img 'nbd+unix:///?socket=vol.sock'

  ecvolume certs --dir nbd-tls --nbd-host store.example
  ecvolume nbd --shards $SHARDS --insecure --listen :10809 --listen-tls nbd-tls &
  nbdcopy disk.img 'nbds://store.example?tls-certificates=nbd-tls'`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			_, err := withShards(cmd, &o.target, func(ctx context.Context, c *connection) (struct{}, error) {
				return struct{}{}, o.run(ctx, c)
			})
			return err
		},
	}
	o.addFlags(cmd)
	o.server = true
	cmd.Flags().StringVar(&o.socket, "socket", "", "`PATH` of the socket to make")
	cmd.Flags().StringVar(&o.listen, "listen", "", "`HOST:PORT` to serve TCP on; port 0 picks one, and the log names it")
	cmd.Flags().StringVar(&o.listenTLS, "listen-tls", "", "`DIR` with ca-cert.pem, server-cert.pem and server-key.pem for --listen ('ecvolume certs --nbd-host' makes it)")
	cmd.Flags().BoolVar(&o.volume.ReadOnly, "read-only", false, "refuse writes, fence nobody, and need only k shards; a read sees what any writer flushed a second before")
	addMetricsFlag(cmd, &o.metrics)
	return cmd
}

func (o *nbdOptions) run(ctx context.Context, c *connection) error {
	needed := toWrite
	if o.volume.ReadOnly {
		needed = toRead
	}
	tlsConfig, err := o.tlsConfig()
	if err != nil {
		return err
	}
	// Listen first: a second server on the same socket must not fence the first.
	listeners, err := o.openListeners(ctx)
	for _, listener := range listeners {
		defer func() { _ = listener.Close() }()
	}
	if err != nil {
		return err
	}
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
	o.volume.Log, o.volume.Waits, o.volume.Follow = c.log, engine.Waits(), o.volume.ReadOnly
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
		server := nbd.NewServer(engine.Watch(v), nbd.Options{
			ReadOnly: o.volume.ReadOnly, TLS: tlsConfig, GrowthNote: c.growthNote, Log: c.log,
			Command: func(ctx context.Context, request []byte) ([]byte, error) { return answerCommand(ctx, v, request) },
		})
		servers, serving := errgroup.WithContext(serving)
		for _, listener := range listeners {
			key := "address"
			if listener.Addr().Network() == "unix" {
				key = "socket"
			}
			c.log.Info("Serving NBD", key, listener.Addr().String(), "capacity", v.Capacity())
			servers.Go(func() error { return server.Serve(serving, listener) })
		}
		err = servers.Wait()
	}
	return errors.Join(err, flushAndClose(context.WithoutCancel(ctx), v, c.timeout))
}

// tlsConfig is nil if TCP is served in plain text, or not at all.
func (o *nbdOptions) tlsConfig() (config *tls.Config, err error) {
	switch {
	case o.listen == "" && o.listenTLS != "":
		return nil, errors.New("--listen-tls needs --listen")
	case o.listenTLS != "":
		if config, err = nbd.TLS(o.listenTLS); err != nil {
			return nil, fmt.Errorf("--listen-tls: %w", err)
		}
	case o.listen != "" && !o.insecure:
		return nil, errors.New("--listen needs --listen-tls ('ecvolume certs --nbd-host' makes its files), or --insecure")
	}
	return config, nil
}

// openListeners returns those that it opened, even if it fails.
func (o *nbdOptions) openListeners(ctx context.Context) (listeners []net.Listener, err error) {
	if o.socket == "" && o.listen == "" {
		return nil, errors.New("give --socket PATH, --listen HOST:PORT, or both")
	}
	if o.listen != "" {
		if _, _, err := net.SplitHostPort(o.listen); err != nil || strings.Contains(o.listen, "/") {
			return nil, fmt.Errorf("--listen %s is not HOST:PORT; a path goes with --socket", o.listen)
		}
		listener, err := nbd.ListenTCP(ctx, o.listen)
		if err != nil {
			return nil, err
		}
		listeners = append(listeners, listener)
	}
	if o.socket != "" {
		listener, err := nbd.Listen(ctx, o.socket)
		if errors.Is(err, nbd.ErrNotAPath) {
			err = fmt.Errorf("--socket %w: --listen HOST:PORT serves TCP, and ./ before a name makes it a path", err)
		}
		if err != nil {
			return listeners, err
		}
		listeners = append(listeners, listener)
	}
	return listeners, nil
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
