// Package engine is the process that opens one volume as its writer, serves a keeper's disk from it, and answers on the
// keeper's Unix socket.
package engine

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"github.com/go-logr/logr"

	"github.com/ecvolume/ecvolume/internal/base/program"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/internal/engine/volume"
	"github.com/ecvolume/ecvolume/internal/frontend/blockdev"
	"github.com/ecvolume/ecvolume/internal/metrics"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

const (
	configPoll      = 500 * time.Millisecond
	releasePatience = 35 * time.Second
	flushPatience   = 20 * time.Second
	// StopPatience is the longest that an engine takes to end, once its disk has been let go.
	StopPatience = releasePatience + flushPatience + 2*time.Second
)

var errBusy = errors.New("the disk is still in use")

type engine struct {
	Settings
	metrics *metrics.Engine
	log     logr.Logger

	id     shardserver.VolumeID
	shards *shardset.Set
	disk   *blockdev.Server
	config atomic.Pointer[Config]
	// opened is set first, and resumed once the volume also has all that the last engine acknowledged.
	opened, resumed atomic.Pointer[openVolume]
}

// run serves the keeper's disk until that is released or fails. Unless it has failed the disk, an error leaves the next
// engine to try.
func (e *engine) run() (err error) {
	if e.id, err = shardserver.ParseVolumeID(e.VolumeID); err != nil {
		return err
	}
	credentials, err := shardserver.TLS(e.Keys())
	if err != nil {
		return err
	}
	config, err := readConfig(e.ConfigPath)
	if err != nil {
		return err
	}
	e.config.Store(&config)
	if e.shards, err = shardset.Dial(shardset.Config{Addresses: config.Shards, Credentials: credentials, Volume: e.id}); err != nil {
		return err
	}
	files, socket := inheritedFiles()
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
	go func() { _ = (&http.Server{Handler: e.routes()}).Serve(local) }()

	e.log.Info("Opening the volume", "generation", e.Generation, "shards", config.Shards)
	ctx := e.disk.Context()
	v, err := volume.Open(ctx, e.shards, volume.Options{Generation: e.Generation, Succession: e.disk.Epochs(), Waits: e.metrics.Waits(), Log: e.log})
	if err != nil {
		return e.finish(fmt.Errorf("open the volume: %w", err))
	}
	v.LimitMemory()
	go program.FreeMemoryWhenIdle(ctx)
	e.serve(ctx, v)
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

// serve returns once the disk or the volume has ended.
func (e *engine) serve(ctx context.Context, v *volume.Volume) {
	// From here on the metrics are the open volume's, also while growing it waits.
	timed := e.metrics.Watch(v)
	// So that a new file system fills the volume. A failure is tried again below.
	_ = e.growVolume(ctx, v)
	e.opened.Store(&openVolume{v, &snapshotter{life: ctx, volume: v, whileStill: e.Socket.whileStill, changes: map[string]*change{}}})
	e.disk.Start(timed)
	e.resumed.Store(e.opened.Load())
	ticker := time.NewTicker(configPoll)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-v.Done():
			return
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
		config, err := readConfig(e.ConfigPath)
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
