// Package faultfs is an in-memory disk for tests. It loses power, tears writes, rots, fills up and fails to sync.
package faultfs

import (
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/ecvolume/ecvolume/internal/base/vfs"
)

// ErrStopped is what a process gets from its directory once it was killed or lost power.
var ErrStopped = errors.New("the process has stopped")

// A Disk holds one directory.
type Disk struct {
	mu     sync.Mutex
	random *rand.Rand

	names    map[string]*inode // as a running process sees them
	durable  map[string]*inode
	unsynced []nameChange

	process  int // only the latest mount works
	limit    int64
	failSync bool
	fuse     int // changes left until the power goes; 0 if it stays
	peak     int64
}

// A nameChange is a creation (no from), a removal (no to) or a rename.
type nameChange struct {
	from, to string
	inode    *inode
}

func (c nameChange) apply(names map[string]*inode) {
	if names[c.from] == c.inode {
		delete(names, c.from)
	}
	if c.to != "" {
		names[c.to] = c.inode
	}
}

// New returns an empty disk that holds limit bytes.
func New(seed uint64, limit int64) *Disk {
	return &Disk{
		random: rand.New(rand.NewPCG(seed, 0)), limit: limit,
		names: map[string]*inode{}, durable: map[string]*inode{},
	}
}

// Mount returns the directory for a new process, and kills the one before. What that left unsynced stays unsynced.
func (d *Disk) Mount() vfs.Dir {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.process++
	return &dir{disk: d, process: d.process}
}

// CutPower stops the process, and keeps a random part of what was not synced.
func (d *Disk) CutPower() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.cutPower()
}

// CutPowerAfter cuts the power in place of the given change from now, counting from 1.
func (d *Disk) CutPowerAfter(changes int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.fuse = changes
}

func (d *Disk) cutPower() {
	d.process++
	d.fuse = 0
	for _, change := range d.unsynced {
		if d.random.IntN(2) == 0 {
			change.apply(d.durable)
		}
	}
	d.unsynced = nil
	d.names = maps.Clone(d.durable)
	for _, name := range slices.Sorted(maps.Keys(d.names)) {
		d.names[name].tear(d.random)
	}
}

// FailNextSync makes one sync fail. As on Linux, what it should have written still reads back, but is never stored.
func (d *Disk) FailNextSync() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.failSync = true
}

// Calm withdraws the power cut and the failure of a sync that have not happened yet.
func (d *Disk) Calm() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.fuse, d.failSync = 0, false
}

// SetLimit changes how many bytes the disk holds.
func (d *Disk) SetLimit(limit int64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.limit = limit
}

// Files returns the size of each file.
func (d *Disk) Files() map[string]int64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	sizes := map[string]int64{}
	for name, file := range d.names {
		sizes[name] = int64(len(file.cached))
	}
	return sizes
}

// Peak returns the most bytes that the disk ever held.
func (d *Disk) Peak() int64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.peak
}

// Rot flips a bit of a file, if it has a byte at that offset.
func (d *Disk) Rot(name string, offset int64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if file := d.names[name]; file != nil {
		bit := byte(1) << d.random.IntN(8)
		for _, data := range [][]byte{file.cached, file.stored} {
			if offset < int64(len(data)) {
				data[offset] ^= bit
			}
		}
	}
}

func (d *Disk) used() (total int64) {
	for _, file := range d.names {
		total += int64(len(file.cached))
	}
	return total
}
