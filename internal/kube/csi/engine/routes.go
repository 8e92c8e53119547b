package engine

import (
	"encoding/json"
	"errors"
	"net/http"
	"strings"
	"sync/atomic"

	"github.com/ecvolume/ecvolume/internal/engine/volume"
	"github.com/ecvolume/ecvolume/internal/metrics"
)

type openVolume struct {
	*volume.Volume
	snapshots *snapshotter
}

// routes answers the node plugin, and what the keeper passes on.
func (e *engine) routes() http.Handler {
	routes := http.NewServeMux()
	routes.Handle("GET "+metrics.Path, metrics.Handler(metrics.OfProcess(e.metrics)))
	routes.Handle("GET "+WaitPath, WaitHandler(e.id, e.metrics))
	routes.Handle("GET "+statusPath, e.once(&e.resumed, e.tellStatus))
	routes.Handle("PUT "+holdsDataPath, e.once(&e.resumed, func(_ http.ResponseWriter, r *http.Request, v *openVolume) error {
		return v.MarkHoldsData(r.Context())
	}))
	routes.Handle("PUT "+SnapshotsPath+"{name}", e.once(&e.resumed, changeSnapshot))
	// A deletion may be what the replay waits for.
	routes.Handle("DELETE "+SnapshotsPath+"{name}", e.once(&e.opened, changeSnapshot))
	return routes
}

var errOpening = errors.New("the volume is being opened")

// once refuses a request until the volume has reached a stage.
func (e *engine) once(stage *atomic.Pointer[openVolume], serve func(http.ResponseWriter, *http.Request, *openVolume) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if v := stage.Load(); v == nil {
			_, words := e.metrics.Waiting()
			http.Error(w, strings.TrimSuffix(errOpening.Error()+": "+words, ": "), http.StatusServiceUnavailable)
		} else if err := serve(w, r, v); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
		}
	}
}

func (e *engine) tellStatus(w http.ResponseWriter, _ *http.Request, v *openVolume) error {
	if e.disk.Path() == "" {
		return errOpening
	}
	stats, config := v.Stats(), e.config.Load()
	return json.NewEncoder(w).Encode(Status{
		Device: e.disk.Path(), Inode: e.disk.Inode(), Label: e.Socket.Label(), Capacity: e.disk.Capacity(),
		Blank: !v.HoldsData(), Stopping: e.disk.Stopping(), TrimInterval: config.TrimInterval,
		WriteShards: stats.WriteSet, Shards: len(config.Shards), Waiting: stats.Waiting, WaitingFor: stats.WaitingFor,
	})
}

func changeSnapshot(w http.ResponseWriter, r *http.Request, v *openVolume) error {
	switch result, err := v.snapshots.request(r.PathValue("name"), r.Method == http.MethodDelete); {
	case errors.Is(err, ErrUnderWay):
		w.WriteHeader(http.StatusAccepted)
		return nil
	case err != nil:
		return err
	default:
		return json.NewEncoder(w).Encode(result)
	}
}
