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

// Path is where metrics are served.
const Path = "/metrics"

const (
	maxScrapes    = 4
	scrapeTimeout = 30 * time.Second
)

// Server answers /metrics in plain HTTP.
type Server struct {
	routes   *http.ServeMux
	listener net.Listener
	http     http.Server
}

// Listen claims address, so that a bad one shows before any work is done.
// With the empty address, the Server serves nothing.
func Listen(ctx context.Context, address string) (s *Server, err error) {
	s = &Server{routes: http.NewServeMux()}
	if address == "" {
		return s, nil
	}
	if s.listener, err = new(net.ListenConfig).Listen(ctx, "tcp", address); err != nil {
		return nil, fmt.Errorf("serve metrics: %w", err)
	}
	s.http = http.Server{Handler: s.routes, ReadTimeout: scrapeTimeout, WriteTimeout: scrapeTimeout, MaxHeaderBytes: 16 << 10}
	return s, nil
}

// Handle serves something else beside the metrics, and as openly.
func (s *Server) Handle(pattern string, handler http.HandlerFunc) { s.routes.Handle(pattern, handler) }

// Start serves collector in the background, until Close.
func (s *Server) Start(collector prometheus.Collector, log logr.Logger) {
	s.Relay(OfProcess(collector), log)
}

// Relay is Start for metrics that are not this process's.
func (s *Server) Relay(gatherer prometheus.Gatherer, log logr.Logger) {
	if s.listener != nil {
		s.routes.Handle("GET "+Path, Handler(gatherer))
		log.Info("Serving metrics", "url", "http://"+s.listener.Addr().String()+Path)
		go func() { _ = s.http.Serve(s.listener) }()
	}
}

// OfProcess returns a collector's metrics with the process's own.
func OfProcess(collector prometheus.Collector) prometheus.Gatherer {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}), collector)
	return registry
}

// Handler answers a scrape.
func Handler(gatherer prometheus.Gatherer) http.Handler {
	return promhttp.HandlerFor(gatherer, promhttp.HandlerOpts{MaxRequestsInFlight: maxScrapes, DisableCompression: true, ErrorHandling: promhttp.ContinueOnError})
}

// Close frees the address.
func (s *Server) Close() {
	if s.listener != nil {
		_, _ = s.http.Close(), s.listener.Close()
	}
}
