package keeper

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"net"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/go-logr/logr"

	"github.com/ecvolume/ecvolume/internal/base/pause"
	"github.com/ecvolume/ecvolume/internal/frontend/blockdev"
)

// Beside the engines' sockets:
const (
	// disksDir has an empty file for each disk that is alive.
	disksDir = "disks"
	// holdersDir has each holder's socket.
	holdersDir = "holders"
	// leaveLock is held by a holder while it decides to leave.
	leaveLock = "leave.lock"

	syncInterval = 200 * time.Millisecond
)

// A holder keeps the node's disks alive for as long as its process lives. The keeper has one, the node plugin's pod another,
// and each gets from the others what it lacks.
type holder struct {
	dir, socket string
	log         logr.Logger
	// yields has a token once another keeper has asked for the engines.
	yields chan struct{}

	syncing sync.Mutex
	mu      sync.Mutex
	disks   map[string]*blockdev.Disk
}

// startHolder starts one that runs until ctx ends. Its process should last until awaitRelief has returned.
func startHolder(ctx context.Context, dir string, log logr.Logger) (*holder, error) {
	h := &holder{
		dir: dir, socket: filepath.Join(dir, holdersDir, rand.Text()[:12]), log: log,
		yields: make(chan struct{}, 1), disks: map[string]*blockdev.Disk{},
	}
	if err := errors.Join(os.MkdirAll(filepath.Join(dir, disksDir), 0o700), os.MkdirAll(filepath.Join(dir, holdersDir), 0o700)); err != nil {
		return nil, err
	}
	// Others remove a socket that does not listen, so it comes to them listening.
	unready := filepath.Join(dir, filepath.Base(h.socket))
	listener, err := net.ListenUnix(peerNetwork, &net.UnixAddr{Net: peerNetwork, Name: unready})
	if err != nil {
		return nil, err
	}
	if err := os.Rename(unready, h.socket); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	context.AfterFunc(ctx, func() { _ = listener.Close() })
	go h.answer(listener)
	go func() {
		var last string
		for pause.For(ctx, syncInterval) == nil {
			if err := h.sync(); err != nil && err.Error() != last {
				last = err.Error()
				log.Error(err, "Cannot get hold of a disk")
			}
		}
	}()
	return h, nil
}

func diskName(label string, inode uint64) string { return fmt.Sprintf("%s.%x", label, inode) }

func (h *holder) get(name string) *blockdev.Disk {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.disks[name]
}

func (h *holder) held() map[string]*blockdev.Disk {
	h.mu.Lock()
	defer h.mu.Unlock()
	return maps.Clone(h.disks)
}

// add takes a new disk, and has the others take it too.
func (h *holder) add(name string, disk *blockdev.Disk) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	err := os.WriteFile(filepath.Join(h.dir, disksDir, name), nil, 0o600)
	if err == nil {
		h.disks[name] = disk
	}
	return err
}

// remove has every holder close a disk.
func (h *holder) remove(name string) {
	_ = os.Remove(filepath.Join(h.dir, disksDir, name))
	h.drop(name)
}

func (h *holder) drop(name string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if disk := h.disks[name]; disk != nil {
		disk.Close()
	}
	delete(h.disks, name)
}

func (h *holder) alive() (names []string, _ error) {
	entries, err := os.ReadDir(filepath.Join(h.dir, disksDir))
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	return names, err
}

// sync catches up with the others. If it succeeds, nobody has the disks that it lacks.
func (h *holder) sync() error {
	h.syncing.Lock()
	defer h.syncing.Unlock()
	// A disk that is added after this look is in neither list, or only in the second.
	before := h.held()
	alive, err := h.alive()
	if err != nil {
		return err
	}
	for name, disk := range before {
		if !slices.Contains(alive, name) {
			h.drop(name)
		} else if disk.Overdue() {
			h.log.Info("Failing a disk that has had no engine for longer than its deadline", "disk", name)
			h.remove(name)
		} else if disk.Stopping() {
			disk.Release()
		}
	}
	for _, name := range alive {
		if h.get(name) == nil {
			err = errors.Join(err, h.fetch(name))
		}
	}
	return err
}

func (h *holder) fetch(name string) error {
	files, err := h.askPeers(name)
	if files == nil {
		return err
	}
	disk, err := blockdev.Adopt(*files)
	if err != nil {
		return fmt.Errorf("disk %s: %w", name, err)
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.disks[name] = disk
	return nil
}

// awaitRelief returns once the disks would outlast this process. Of two holders that are told to stop together, one so
// waits for the other's replacement.
func (h *holder) awaitRelief() {
	for waited := false; ; waited = true {
		if unlock, err := tryLock(filepath.Join(h.dir, leaveLock)); err == nil {
			// The socket goes before the next holder may decide.
			relieved := h.relieved()
			if relieved {
				_ = os.Remove(h.socket)
			}
			if unlock(); relieved {
				return
			}
		}
		if !waited {
			h.log.Info("Staying until another pod on this node holds its disks")
		}
		time.Sleep(syncInterval)
	}
}

func (h *holder) relieved() bool {
	for name := range h.held() {
		if !h.copied(name) {
			return false
		}
	}
	return true
}

// awaitCopy gives the other holders, if there are any, a moment to take a new disk.
func (h *holder) awaitCopy(ctx context.Context, name string) {
	for start := time.Now(); time.Since(start) < peerPatience && !h.copied(name); {
		if peers, _ := h.peers(); len(peers) == 0 || pause.For(ctx, syncInterval/4) != nil {
			return
		}
	}
}

func (h *holder) copied(name string) bool {
	files, _ := h.askPeers(name)
	if files != nil {
		_, _ = files.Connection.Close(), files.Memory.Close()
	}
	return files != nil
}
