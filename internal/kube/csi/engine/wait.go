package engine

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"

	"github.com/ecvolume/ecvolume/internal/engine/volume"
	"github.com/ecvolume/ecvolume/internal/metrics"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

const (
	// WaitPath is beside the metrics, which are served while the volume opens, and to other nodes.
	WaitPath = "/waiting"
	// WaitQuery names the volume, by its id.
	WaitQuery = "volume"
	// maxWaitWords is what an Event holds. JSON takes at most six bytes for each of them, which leaves room in maxWaitBytes.
	maxWaitWords = 1000
	maxWaitBytes = 8 << 10
)

// A Wait is what an engine tells the operator. Reason and Words are empty while nothing waits.
type Wait struct {
	VolumeID string            `json:"volumeID"`
	Reason   volume.WaitReason `json:"reason,omitempty"`
	Words    string            `json:"words,omitempty"`
	// SnapshotBytes is the data that only snapshots hold. It is nil until the volume is open.
	SnapshotBytes *int64 `json:"snapshotBytes,omitempty"`
}

// StatusReason is a wait's reason in a condition, an Event or a mount's health.
func StatusReason(reason volume.WaitReason) string {
	switch {
	case reason == "":
		// The first release gave no reason, and this was its mounts' health.
		return "WaitingForShards"
	case !slices.Contains(volume.WaitReasons, reason):
		return "Waiting"
	}
	return "WaitingFor" + string(reason)
}

// WaitHandler answers AskWait.
func WaitHandler(id shardserver.VolumeID, engine *metrics.Engine) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		reason, words := engine.Waiting()
		_ = json.NewEncoder(w).Encode(Wait{id.String(), reason, words[:min(len(words), maxWaitWords)], engine.SnapshotBytes()})
	}
}

// waitTransport uses no proxy, follows no redirect, and keeps no connection to each of a thousand engines.
var waitTransport = &http.Transport{DisableKeepAlives: true, DisableCompression: true, MaxResponseHeaderBytes: maxWaitBytes}

// AskWait asks a volume's engine at its metrics address, for as long as ctx lasts. An engine of the first release
// gives an error.
func AskWait(ctx context.Context, address string, id shardserver.VolumeID) (Wait, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+address+WaitPath+"?"+WaitQuery+"="+id.String(), nil)
	if err != nil {
		return Wait{}, err
	}
	response, err := waitTransport.RoundTrip(request)
	if err != nil {
		return Wait{}, err
	}
	defer func() { _ = response.Body.Close() }()
	if response.StatusCode != http.StatusOK {
		return Wait{}, fmt.Errorf("the engine answers with status %d", response.StatusCode)
	}
	var wait Wait
	if err := json.NewDecoder(io.LimitReader(response.Body, maxWaitBytes)).Decode(&wait); err != nil {
		return Wait{}, fmt.Errorf("read the engine's answer: %w", err)
	}
	if wait.VolumeID != id.String() {
		return Wait{}, errors.New("another volume's engine has the address")
	}
	return wait, nil
}
