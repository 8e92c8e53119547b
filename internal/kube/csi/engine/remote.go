package engine

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/ecvolume/ecvolume/internal/base/pki"
	"github.com/ecvolume/ecvolume/internal/cli/summary"
)

const (
	// SnapshotsPath begins what a Remote asks for.
	SnapshotsPath = "/snapshots/"
	// RemoteTimeout bounds a whole call, at both ends.
	RemoteTimeout  = answerPatience + 3*time.Second
	maxAnswerBytes = 8 << 10
)

// A Remote is an engine as the operator reaches it. Both ends prove that they have the volume's keys.
type Remote struct {
	Address string
	// VolumeID tells the node's keeper whose keys to answer with.
	VolumeID string
	Keys     pki.KeyPair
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
	ctx, cancel := context.WithTimeout(ctx, RemoteTimeout)
	defer cancel()
	config, err := pki.PeerConfig(r.Keys)
	if err != nil {
		return result, err
	}
	config.ServerName = r.VolumeID
	request, err := http.NewRequestWithContext(ctx, method, "https://"+r.Address+SnapshotsPath+url.PathEscape(name), nil)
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
