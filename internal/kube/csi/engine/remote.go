package engine

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/ecvolume/ecvolume/internal/base/pki"
	"github.com/ecvolume/ecvolume/internal/cli/summary"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

const (
	snapshotsPath = "/snapshots/"
	// remoteTimeout bounds a whole call, at both ends.
	remoteTimeout  = answerPatience + 3*time.Second
	maxAnswerBytes = 8 << 10
)

// serveRemote answers a Remote until the result is closed.
func serveRemote(listener net.Listener, keys shardserver.KeySource, snapshots *snapshotter) io.Closer {
	routes := http.NewServeMux()
	for _, method := range []string{http.MethodPut, http.MethodDelete} {
		routes.HandleFunc(method+" "+snapshotsPath+"{name}", func(w http.ResponseWriter, r *http.Request) {
			switch result, err := snapshots.request(r.PathValue("name"), method == http.MethodDelete); {
			case errors.Is(err, ErrUnderWay):
				w.WriteHeader(http.StatusAccepted)
			case err != nil:
				http.Error(w, err.Error(), http.StatusServiceUnavailable)
			default:
				_ = json.NewEncoder(w).Encode(result)
			}
		})
	}
	// A port scan is not worth a line in the log.
	server := &http.Server{Handler: routes, ReadTimeout: remoteTimeout, ErrorLog: log.New(io.Discard, "", 0)}
	renewing := &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) {
		pair, err := keys()
		if err != nil {
			return nil, err
		}
		return pki.PeerConfig(pair)
	}}
	go func() { _ = server.Serve(tls.NewListener(listener, renewing)) }()
	return server
}

// A Remote is an engine as the operator reaches it. Both ends prove that they have the volume's keys.
type Remote struct {
	Address string
	Keys    pki.KeyPair
}

// TakeSnapshot freezes the volume's file system for a snapshot, unless there is one of that name. It may give ErrUnderWay.
func (r Remote) TakeSnapshot(ctx context.Context, name string) (summary.Snapshot, error) {
	return r.call(ctx, http.MethodPut, name)
}

// DeleteSnapshot succeeds once there is none of that name, and none is being taken. It may give ErrUnderWay.
func (r Remote) DeleteSnapshot(ctx context.Context, name string) (summary.Snapshot, error) {
	return r.call(ctx, http.MethodDelete, name)
}

func (r Remote) call(ctx context.Context, method, name string) (result summary.Snapshot, err error) {
	ctx, cancel := context.WithTimeout(ctx, remoteTimeout)
	defer cancel()
	config, err := pki.PeerConfig(r.Keys)
	if err != nil {
		return result, err
	}
	request, err := http.NewRequestWithContext(ctx, method, "https://"+r.Address+snapshotsPath+url.PathEscape(name), nil)
	if err != nil {
		return result, err
	}
	response, err := (&http.Transport{DisableKeepAlives: true, TLSClientConfig: config}).RoundTrip(request)
	if network, ok := errors.AsType[*net.OpError](err); ok {
		err = network.Err // without the local port, which would make each failure a new one
	}
	if err != nil {
		return result, fmt.Errorf("the volume's engine does not answer at %s: %w", r.Address, err)
	}
	defer func() { _ = response.Body.Close() }()
	switch body, err := io.ReadAll(io.LimitReader(response.Body, maxAnswerBytes)); {
	case err != nil:
		return result, err
	case response.StatusCode == http.StatusAccepted:
		return result, ErrUnderWay
	case response.StatusCode != http.StatusOK:
		return result, errors.New(strings.TrimSpace(string(body)))
	default:
		err = json.Unmarshal(body, &result)
		return result, err
	}
}
