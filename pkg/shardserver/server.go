package shardserver

import (
	"net"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/keepalive"
)

// Limits on a connection.
const (
	maxMessageSize = 16 << 20
	maxStreams     = 128
	// A fixed window spares each request the pings that would measure the link.
	windowSize     = 16 << 20
	pingInterval   = 10 * time.Second
	pingTimeout    = 10 * time.Second
	connectTimeout = 5 * time.Second
)

// A Server serves one Store.
type Server struct {
	rpc   *grpc.Server
	lanes *laneServer
}

// NewServer returns a server for the store. The caller serves and stops it.
func NewServer(store *Store, creds credentials.TransportCredentials) *Server {
	lanes := newLaneServer(store, creds)
	rpc := grpc.NewServer(
		grpc.Creds(lanes),
		grpc.MaxRecvMsgSize(maxMessageSize),
		grpc.MaxConcurrentStreams(maxStreams),
		grpc.StaticStreamWindowSize(windowSize),
		grpc.StaticConnWindowSize(windowSize),
		grpc.WaitForHandlers(true),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: pingInterval / 2, PermitWithoutStream: true}),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: time.Minute, Timeout: pingTimeout}),
	)
	Register(rpc, store)
	return &Server{rpc: rpc, lanes: lanes}
}

// Serve answers clients until Stop is called, which gives nil, or the listener fails. It closes the listener.
func (s *Server) Serve(listener net.Listener) error { return s.rpc.Serve(listener) }

// Stop closes every connection, and returns once no request is using the store.
func (s *Server) Stop() {
	s.lanes.end()
	s.rpc.Stop()
	s.lanes.serving.Wait()
}
