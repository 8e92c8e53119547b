// Package metrics reports on shards and engines to Prometheus.
package metrics

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"time"

	"github.com/go-logr/logr"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
)

const (
	maxScrapes    = 4
	scrapeTimeout = 30 * time.Second
)

// Server answers /metrics in plain HTTP.
type Server struct {
	registry *prometheus.Registry
	routes   *http.ServeMux
	listener net.Listener
	http     http.Server
}

// Listen claims address, so that a bad one shows before any work is done.
// With the empty address, the Server serves nothing.
func Listen(ctx context.Context, address string) (s *Server, err error) {
	s = &Server{registry: prometheus.NewRegistry(), routes: http.NewServeMux()}
	if address == "" {
		return s, nil
	}
	if s.listener, err = new(net.ListenConfig).Listen(ctx, "tcp", address); err != nil {
		return nil, fmt.Errorf("serve metrics: %w", err)
	}
	s.registry.MustRegister(collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	s.routes.Handle("GET /metrics", promhttp.HandlerFor(s.registry, promhttp.HandlerOpts{MaxRequestsInFlight: maxScrapes, DisableCompression: true}))
	s.http = http.Server{Handler: s.routes, ReadTimeout: scrapeTimeout, WriteTimeout: scrapeTimeout, MaxHeaderBytes: 16 << 10}
	return s, nil
}

// Handle serves something else beside the metrics, and as openly.
func (s *Server) Handle(pattern string, handler http.HandlerFunc) { s.routes.Handle(pattern, handler) }

// Start serves collector in the background, until Close.
func (s *Server) Start(collector prometheus.Collector, log logr.Logger) {
	if s.listener != nil {
		s.registry.MustRegister(collector)
		log.Info("Serving metrics", "url", "http://"+s.listener.Addr().String()+"/metrics")
		go func() { _ = s.http.Serve(s.listener) }()
	}
}

// Close frees the address.
func (s *Server) Close() {
	if s.listener != nil {
		_, _ = s.http.Close(), s.listener.Close()
	}
}
