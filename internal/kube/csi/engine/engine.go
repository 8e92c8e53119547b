// Package engine is the program of an attachment pod: it opens one volume as its writer, serves it as a
// disk, and answers the node plugin on a Unix socket.
package engine

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"github.com/go-logr/logr"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/internal/engine/volume"
	"github.com/ecvolume/ecvolume/internal/frontend/blockdev"
	"github.com/ecvolume/ecvolume/internal/metrics"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

const (
	configPoll = 500 * time.Millisecond
	// Together these fit in the pod's termination grace period.
	releasePatience = 35 * time.Second
	flushPatience   = 20 * time.Second
)

type engine struct {
	configPath     string
	socket         Socket
	controlAddress string
	keys           shardserver.KeySource
	metrics        *metrics.Engine
	log            logr.Logger

	shards *shardset.Set
	volume *volume.Volume
	disk   *blockdev.Disk

	shardCount int
	// wantedCapacity is the configuration's, and diskCapacity what the kernel has been told.
	wantedCapacity, diskCapacity atomic.Int64
	stopping                     atomic.Bool
}

// run serves the volume until stop ends or a later generation takes over.
func (e *engine) run(stop context.Context, shards shardset.Config, generation uint32) error {
	config, err := readConfig(e.configPath)
	if err != nil {
		return err
	}
	shards.Addresses, e.shardCount = config.Shards, len(config.Shards)
	e.wantedCapacity.Store(config.Capacity)
	if e.shards, err = shardset.Dial(shards); err != nil {
		return err
	}
	defer e.shards.Close()
	// The shards may move during the last flush, too.
	life, end := context.WithCancel(context.WithoutCancel(stop))
	defer end()
	go e.followConfig(life, config)

	e.log.Info("Opening the volume", "generation", generation, "shards", config.Shards)
	if e.volume, err = volume.Open(stop, e.shards, volume.Options{Generation: generation, Waits: e.metrics.Waits(), Log: e.log}); err != nil {
		if stop.Err() != nil {
			return nil
		}
		return fmt.Errorf("open the volume: %w", err)
	}
	e.volume.LimitMemory()
	err = e.serve(stop)
	flush, cancel := context.WithTimeout(life, flushPatience)
	defer cancel()
	if closeErr := e.volume.Close(flush); err == nil && closeErr != nil {
		return fmt.Errorf("flush the volume: %w", closeErr)
	}
	return err
}

func (e *engine) serve(stop context.Context) (err error) {
	// From here on the metrics are the open volume's, also while growing it waits.
	timed := e.metrics.Watch(e.volume)
	// So that a new file system fills the volume. A failure is tried again below.
	_ = e.growVolume(stop)
	e.diskCapacity.Store(e.volume.Capacity())
	if e.controlAddress != "" {
		listener, err := new(net.ListenConfig).Listen(stop, "tcp", e.controlAddress)
		if err != nil {
			return err
		}
		snapshots := &snapshotter{life: stop, volume: e.volume, whileStill: e.socket.whileStill, changes: map[string]*change{}}
		defer serveRemote(listener, e.keys, snapshots).Close()
	}
	if e.disk, err = blockdev.Attach(timed, e.socket.label(), e.log); err != nil {
		return err
	}
	release, abandon := context.WithCancel(context.WithoutCancel(stop))
	defer abandon()
	control, err := e.listen(stop)
	if err != nil {
		abandon()
		_ = e.disk.Close(release)
		return err
	}
	defer control.Close()
	e.log.Info("Serving the volume", "device", e.disk.Path())

	go func() {
		select {
		case <-e.volume.Done():
			abandon()
		case <-release.Done():
		}
	}()
	e.growUntilStopped(stop)
	e.stopping.Store(true)
	defer time.AfterFunc(releasePatience, abandon).Stop()
	err = e.disk.Close(release)
	if ended := e.volume.Err(); ended != nil {
		return ended
	}
	return err
}

func (e *engine) followConfig(ctx context.Context, known Config) {
	ticker := time.NewTicker(configPoll)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		config, err := readConfig(e.configPath)
		if err == nil && !slices.Equal(config.Shards, known.Shards) {
			e.log.Info("The shards' addresses have changed", "shards", config.Shards)
			err = e.shards.SetAddresses(config.Shards)
		}
		if err != nil {
			e.log.Error(err, "Keeping the previous configuration")
			continue
		}
		known = config
		e.wantedCapacity.Store(config.Capacity)
	}
}

func (e *engine) growUntilStopped(stop context.Context) {
	ticker := time.NewTicker(configPoll)
	defer ticker.Stop()
	for {
		select {
		case <-stop.Done():
			return
		case <-e.volume.Done():
			return
		case <-ticker.C:
		}
		if err := errors.Join(e.growVolume(stop), e.growDisk()); err != nil && stop.Err() == nil {
			e.log.Error(err, "Cannot grow the volume")
		}
	}
}

func (e *engine) growVolume(ctx context.Context) error {
	if wanted := e.wantedCapacity.Load(); wanted > e.volume.Capacity() {
		return e.volume.Grow(ctx, wanted)
	}
	return nil
}

func (e *engine) growDisk() error {
	capacity := e.volume.Capacity()
	if capacity == e.diskCapacity.Load() {
		return nil
	}
	if err := e.disk.Resize(); err != nil {
		return err
	}
	e.diskCapacity.Store(capacity)
	e.log.Info("The disk has grown", "bytes", capacity)
	return nil
}

// listen makes the socket, which is also the pod's sign of being ready.
func (e *engine) listen(ctx context.Context) (*http.Server, error) {
	// An earlier ECVolume of this name may have left a dead socket of this generation.
	_ = os.Remove(string(e.socket))
	listener, err := new(net.ListenConfig).Listen(ctx, "unix", string(e.socket))
	if err != nil {
		return nil, err
	}
	if err := os.Chmod(string(e.socket), 0o600); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	routes := http.NewServeMux()
	routes.HandleFunc("GET "+statusPath, func(w http.ResponseWriter, _ *http.Request) { _ = json.NewEncoder(w).Encode(e.status()) })
	routes.HandleFunc("PUT "+holdsDataPath, func(w http.ResponseWriter, r *http.Request) {
		if err := e.volume.MarkHoldsData(r.Context()); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
		}
	})
	server := &http.Server{Handler: routes}
	go func() { _ = server.Serve(listener) }()
	return server, nil
}

func (e *engine) status() Status {
	stats := e.volume.Stats()
	return Status{
		Device: e.disk.Path(), Inode: e.disk.Inode(), Label: e.socket.label(), Capacity: e.diskCapacity.Load(),
		Blank: !e.volume.HoldsData(), Stopping: e.stopping.Load(),
		WriteShards: stats.WriteSet, Shards: e.shardCount, Waiting: stats.Waiting, WaitingFor: stats.WaitingFor,
	}
}
