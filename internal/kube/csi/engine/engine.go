// Package engine is the program of an attachment pod: a keeper that holds one volume's disk, and an engine that opens
// the volume as its writer, serves the disk, and answers the node plugin on a Unix socket.
package engine

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"slices"
	"strings"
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

var errBusy = errors.New("the disk is still in use")

type engine struct {
	configPath     string
	socket         Socket
	controlAddress string
	keys           shardserver.KeySource
	metrics        *metrics.Engine
	log            logr.Logger

	shards *shardset.Set
	disk   *blockdev.Server
	config atomic.Pointer[Config]
	// volume is set once it has all that the last engine acknowledged.
	volume atomic.Pointer[volume.Volume]
}

// run serves the keeper's disk until that is released or fails. Unless it has failed the disk, an error leaves the next
// engine to try.
func (e *engine) run(shards shardset.Config, generation uint32) error {
	config, err := readConfig(e.configPath)
	if err != nil {
		return err
	}
	e.config.Store(&config)
	shards.Addresses = config.Shards
	if e.shards, err = shardset.Dial(shards); err != nil {
		return err
	}
	files, socket := keptFiles()
	local, err := net.FileListener(socket)
	if err := errors.Join(err, socket.Close()); err != nil {
		return err
	}
	if e.disk, err = blockdev.NewServer(files, e.log); err != nil {
		return err
	}
	e.disk.SetLimits(config.Limits)
	// These go on to the end of the process: the shards may move during the last flush, too.
	go e.followConfig()
	go e.failIfHeld()
	go func() { _ = (&http.Server{Handler: e.localRoutes()}).Serve(local) }()

	e.log.Info("Opening the volume", "generation", generation, "shards", config.Shards)
	ctx := e.disk.Context()
	v, err := volume.Open(ctx, e.shards, volume.Options{Generation: generation, Succession: e.disk.Epochs(), Waits: e.metrics.Waits(), Log: e.log})
	if err != nil {
		return e.finish(fmt.Errorf("open the volume: %w", err))
	}
	v.LimitMemory()
	if err := e.serve(ctx, v); err != nil {
		return err
	}
	err = e.finish(v.Err())
	flush, cancel := context.WithTimeout(context.WithoutCancel(ctx), flushPatience)
	defer cancel()
	if closeErr := v.Close(flush); err == nil && closeErr != nil {
		err = fmt.Errorf("flush the volume: %w", closeErr)
		e.disk.Fail(err)
	}
	return err
}

// finish fails the disk unless it has ended already, and returns nil if that was by its release.
func (e *engine) finish(cause error) error {
	ctx := e.disk.Context()
	if ctx.Err() == nil {
		e.disk.Fail(cause)
	}
	if err := context.Cause(ctx); !errors.Is(err, blockdev.ErrReleased) {
		return err
	}
	return nil
}

// serve returns nil once the disk or the volume has ended.
func (e *engine) serve(ctx context.Context, v *volume.Volume) error {
	// From here on the metrics are the open volume's, also while growing it waits.
	timed := e.metrics.Watch(v)
	// So that a new file system fills the volume. A failure is tried again below.
	_ = e.growVolume(ctx, v)
	if e.controlAddress != "" {
		listener, err := new(net.ListenConfig).Listen(ctx, "tcp", e.controlAddress)
		if err != nil {
			return err
		}
		// A freeze needs the status, so no snapshot sees half a replay.
		snapshots := &snapshotter{life: ctx, volume: v, whileStill: e.socket.whileStill, changes: map[string]*change{}}
		defer serveRemote(listener, e.keys, snapshots).Close()
	}
	e.disk.Start(timed)
	e.volume.Store(v)
	ticker := time.NewTicker(configPoll)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-v.Done():
			return nil
		case <-ticker.C:
		}
		if err := errors.Join(e.growVolume(ctx, v), e.growDisk(ctx)); err != nil && ctx.Err() == nil {
			e.log.Error(err, "Cannot grow the volume")
		}
	}
}

// failIfHeld ends the wait for a disk's users, some time after the keeper has let go of it.
func (e *engine) failIfHeld() {
	for !e.disk.Stopping() {
		time.Sleep(configPoll)
	}
	time.Sleep(releasePatience)
	_ = e.finish(errBusy)
}

func (e *engine) followConfig() {
	for range time.Tick(configPoll) {
		config, err := readConfig(e.configPath)
		if err == nil && !slices.Equal(config.Shards, e.config.Load().Shards) {
			e.log.Info("The shards' addresses have changed", "shards", config.Shards)
			err = e.shards.SetAddresses(config.Shards)
		}
		if err != nil {
			e.log.Error(err, "Keeping the previous configuration")
			continue
		}
		e.disk.SetLimits(config.Limits)
		e.config.Store(&config)
	}
}

func (e *engine) growVolume(ctx context.Context, v *volume.Volume) error {
	if wanted := e.config.Load().Capacity; wanted > v.Capacity() {
		return v.Grow(ctx, wanted)
	}
	return nil
}

func (e *engine) growDisk(ctx context.Context) error {
	resized, err := e.disk.Resize(ctx)
	if resized {
		e.log.Info("The disk has grown", "bytes", e.disk.Capacity())
	}
	return err
}

// localRoutes answers the node plugin.
func (e *engine) localRoutes() http.Handler {
	routes := http.NewServeMux()
	handle := func(pattern string, serve func(http.ResponseWriter, *http.Request, *volume.Volume) error) {
		routes.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
			var err error
			if v := e.volume.Load(); v != nil && e.disk.Path() != "" {
				err = serve(w, r, v)
			} else {
				_, words := e.metrics.Waiting()
				err = errors.New(strings.TrimSuffix("the volume is being opened: "+words, ": "))
			}
			if err != nil {
				http.Error(w, err.Error(), http.StatusServiceUnavailable)
			}
		})
	}
	handle("GET "+statusPath, func(w http.ResponseWriter, _ *http.Request, v *volume.Volume) error {
		return json.NewEncoder(w).Encode(e.status(v))
	})
	handle("PUT "+holdsDataPath, func(_ http.ResponseWriter, r *http.Request, v *volume.Volume) error {
		return v.MarkHoldsData(r.Context())
	})
	return routes
}

func (e *engine) status(v *volume.Volume) Status {
	stats, config := v.Stats(), e.config.Load()
	return Status{
		Device: e.disk.Path(), Inode: e.disk.Inode(), Label: e.socket.label(), Capacity: e.disk.Capacity(),
		Blank: !v.HoldsData(), Stopping: e.disk.Stopping(), TrimInterval: config.TrimInterval,
		WriteShards: stats.WriteSet, Shards: len(config.Shards), Waiting: stats.Waiting, WaitingFor: stats.WaitingFor,
	}
}
