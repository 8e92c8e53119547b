package csi

import (
	"context"
	"errors"
	"io/fs"
	"net"
	"os"
	"path/filepath"

	"github.com/go-logr/logr"
	"google.golang.org/grpc"
	"google.golang.org/grpc/status"
)

// serve answers on a Unix socket until ctx ends. It does not wait for calls in progress: they may be
// waiting for shards, and their callers repeat them.
func serve(ctx context.Context, socket string, log logr.Logger, register func(*grpc.Server)) error {
	if err := os.MkdirAll(filepath.Dir(socket), 0o750); err != nil {
		return err
	}
	if err := os.Remove(socket); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "unix", socket)
	if err != nil {
		return err
	}
	defer func() { _ = listener.Close() }()
	server := grpc.NewServer(grpc.UnaryInterceptor(logFailures(log)))
	register(server)
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
		go server.Stop()
		return nil
	}
}

func logFailures(log logr.Logger) grpc.UnaryServerInterceptor {
	return func(ctx context.Context, request any, info *grpc.UnaryServerInfo, handler grpc.UnaryHandler) (any, error) {
		log := log.WithValues("call", info.FullMethod)
		if request, ok := request.(interface{ GetVolumeId() string }); ok {
			log = log.WithValues("volume", request.GetVolumeId())
		}
		response, err := handler(logr.NewContext(ctx, log), request)
		if err != nil {
			log.Info("Call failed", "code", status.Code(err).String(), "reason", status.Convert(err).Message())
		}
		return response, err
	}
}
