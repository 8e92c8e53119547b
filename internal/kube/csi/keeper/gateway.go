package keeper

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	stdlog "log"
	"net"
	"net/http"
	"net/http/httputil"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/go-logr/logr"
	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"
	"github.com/prometheus/common/expfmt"
	"github.com/spf13/pflag"

	"github.com/ecvolume/ecvolume/internal/base/pki"
	"github.com/ecvolume/ecvolume/internal/kube/csi/engine"
	"github.com/ecvolume/ecvolume/internal/metrics"
)

const (
	readyPath      = "/readyz"
	scrapePatience = 5 * time.Second
)

var errNoEngine = errors.New("the volume has no engine on this node")

// A gateway gives all of a keeper's engines one port for metrics and waits, and one for snapshots.
type gateway struct {
	metricsAddress, controlAddress string
	mounts                         func() []*mount
	ready                          func() bool
}

func (g *gateway) addFlags(flags *pflag.FlagSet) {
	flags.StringVar(&g.metricsAddress, "metrics-listen", "", "host and port on which to serve Prometheus metrics, and tell the operator what I/O waits for")
	flags.StringVar(&g.controlAddress, "control-listen", "", "host and port on which to take and delete snapshots, for whoever has the volume's keys")
}

// start serves until the process ends.
func (g *gateway) start(ctx context.Context, log logr.Logger) error {
	open, err := metrics.Listen(ctx, g.metricsAddress)
	if err != nil {
		return err
	}
	open.Handle("GET "+engine.WaitPath, func(w http.ResponseWriter, r *http.Request) { g.pass(w, r, r.URL.Query().Get(engine.WaitQuery)) })
	open.Handle("GET "+readyPath, func(w http.ResponseWriter, _ *http.Request) {
		if !g.ready() {
			http.Error(w, "another keeper has the node's engines", http.StatusServiceUnavailable)
		}
	})
	open.Relay(prometheus.GathererFunc(g.gather), log)
	if g.controlAddress == "" {
		return nil
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", g.controlAddress)
	if err != nil {
		return err
	}
	routes := http.NewServeMux()
	routes.HandleFunc(engine.SnapshotsPath+"{name}", func(w http.ResponseWriter, r *http.Request) { g.pass(w, r, r.TLS.ServerName) })
	// A port scan is not worth a line in the log.
	server := &http.Server{Handler: routes, ReadTimeout: engine.RemoteTimeout, ErrorLog: stdlog.New(io.Discard, "", 0)}
	go func() { _ = server.Serve(tls.NewListener(listener, &tls.Config{GetConfigForClient: g.keysFor})) }()
	return nil
}

func (g *gateway) find(volumeID string) *mount {
	mounts := g.mounts()
	if i := slices.IndexFunc(mounts, func(m *mount) bool { return m.VolumeID == volumeID }); i >= 0 {
		return mounts[i]
	}
	return nil
}

// keysFor makes a connection good for the one volume that it names.
func (g *gateway) keysFor(hello *tls.ClientHelloInfo) (*tls.Config, error) {
	m := g.find(hello.ServerName)
	if m == nil {
		return nil, errNoEngine
	}
	pair, err := m.Keys()()
	if err != nil {
		return nil, err
	}
	config, err := pki.PeerConfig(pair)
	if err == nil {
		config.SessionTicketsDisabled = true
	}
	return config, err
}

func (g *gateway) pass(w http.ResponseWriter, r *http.Request, volumeID string) {
	m := g.find(volumeID)
	if m == nil {
		http.Error(w, errNoEngine.Error(), http.StatusNotFound)
		return
	}
	proxy := httputil.ReverseProxy{
		Transport: m.private.Transport(),
		Rewrite:   func(p *httputil.ProxyRequest) { p.Out.URL.Scheme, p.Out.URL.Host = "http", "engine" },
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, _ error) {
			http.Error(w, "the engine ended before it answered", http.StatusBadGateway)
		},
	}
	proxy.ServeHTTP(w, r)
}

// gather leaves out an engine that does not answer.
func (g *gateway) gather() ([]*dto.MetricFamily, error) {
	ctx, cancel := context.WithTimeout(context.Background(), scrapePatience)
	defer cancel()
	var all prometheus.Gatherers
	for _, m := range g.mounts() {
		scraped := sync.OnceValues(func() ([]*dto.MetricFamily, error) { return m.scrape(ctx) })
		go func() { _, _ = scraped() }()
		all = append(all, prometheus.GathererFunc(scraped))
	}
	return all.Gather()
}

// scrape labels the engine's metrics with its volume, if that has a name.
func (m *mount) scrape(ctx context.Context) (families []*dto.MetricFamily, _ error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://engine"+metrics.Path, nil)
	if err != nil {
		return nil, err
	}
	request.Header.Set("Accept", string(expfmt.NewFormat(expfmt.TypeProtoDelim)))
	response, err := m.private.Transport().RoundTrip(request)
	if err != nil {
		return nil, err
	}
	defer func() { _ = response.Body.Close() }()
	namespace, name, named := strings.Cut(m.Name, "/")
	for decoder := expfmt.NewDecoder(response.Body, expfmt.ResponseFormat(response.Header)); ; {
		family := &dto.MetricFamily{}
		if err := decoder.Decode(family); errors.Is(err, io.EOF) {
			return families, nil
		} else if err != nil {
			return nil, fmt.Errorf("read the metrics of %s: %w", m.Name, err)
		}
		for _, metric := range family.GetMetric() {
			if named {
				metric.Label = append(metric.Label, &dto.LabelPair{Name: new("namespace"), Value: &namespace}, &dto.LabelPair{Name: new("volume"), Value: &name})
			}
		}
		families = append(families, family)
	}
}
