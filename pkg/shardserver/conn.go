package shardserver

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/url"
	"strconv"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/keepalive"
)

// A Conn is the connection to one shard, for NewClient.
type Conn struct {
	rpcConn
	lanes *lanePool
}

type rpcConn interface {
	grpc.ClientConnInterface
	io.Closer
}

// Dial prepares a connection to HOST:PORT. It connects on first use, and again whenever it must.
func Dial(address string, creds credentials.TransportCredentials) (*Conn, error) {
	_, port, err := net.SplitHostPort(address)
	if number, portErr := strconv.ParseUint(port, 10, 16); err != nil || portErr != nil || number == 0 {
		return nil, fmt.Errorf("shard address %q is not HOST:PORT", address)
	}
	var dialer net.Dialer
	rpc, err := grpc.NewClient("passthrough:///"+url.PathEscape(address),
		// A dialer of our own keeps the address from being read as a scheme, and traffic away from proxies.
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) {
			return dialer.DialContext(ctx, "tcp", address)
		}),
		grpc.WithAuthority(ServerName),
		grpc.WithTransportCredentials(creds),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxMessageSize)),
		grpc.WithStaticStreamWindowSize(windowSize),
		grpc.WithStaticConnWindowSize(windowSize),
		grpc.WithDisableRetry(),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: pingInterval, Timeout: pingTimeout}),
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff:           backoff.Config{BaseDelay: 50 * time.Millisecond, Multiplier: 2, Jitter: 0.2, MaxDelay: time.Second},
			MinConnectTimeout: connectTimeout,
		}),
	)
	if err != nil {
		return nil, err
	}
	unreachable := func() bool { return rpc.GetState() == connectivity.TransientFailure }
	return &Conn{rpcConn: rpc, lanes: newLanePool(address, creds, unreachable)}, nil
}

// Close ends the connection, and any call under way.
func (c *Conn) Close() error {
	c.lanes.close()
	return c.rpcConn.Close()
}
