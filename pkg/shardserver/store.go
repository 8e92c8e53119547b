package shardserver

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/go-logr/logr"

	"github.com/ecvolume/ecvolume/internal/base/feature"
	"github.com/ecvolume/ecvolume/internal/base/vfs"
)

// A Store is one shard's directory. It is used through NewServer.
type Store struct {
	dir              vfs.Dir
	log              logr.Logger
	checksumFailures atomic.Uint64
	priority         *priority
	held             holdings
	// touched means that check has made files whose names are not synced.
	touched atomic.Bool

	// The locks are taken in this order: life, a segment's changing, fence, mu, held.mu.

	// life is held shared by requests that may change a segment, and exclusively to close.
	life sync.RWMutex
	// fence is held shared for one append or deletion and exclusively while the superblock changes,
	// so that nothing permitted under an old promise lands after a new one is made.
	fence      sync.RWMutex
	superFiles superblockFiles // guarded by fence

	mu    sync.Mutex  // never held during I/O
	super *Superblock // nil if blank or damaged at the start; replaced, never changed
	// superNames are those of superFiles, for a look that does not wait for the fence.
	superNames [2]string
	damaged    bool  // no copy of the superblock is on the disk
	failure    error // the first failed write or sync
	wantsFree  int64 // the disk counts as full until it has this much room
}

// Open opens the shard in a directory, which it creates if need be and locks against other processes.
// A shard that is damaged, full or unwritable still opens, serves what it can, and says so in its State.
func Open(dir string, log logr.Logger) (*Store, error) {
	opened, err := vfs.OpenDir(dir)
	if err != nil {
		return nil, err
	}
	store, err := OpenDir(opened, log)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", dir, err), opened.Close())
	}
	return store, nil
}

// OpenDir is Open on a directory that injects faults. Only this module can make one.
func OpenDir(dir vfs.Dir, log logr.Logger) (*Store, error) {
	s := &Store{dir: dir, log: log, priority: newPriority(), held: holdings{segments: map[SegmentID]*segment{}}}
	names, err := dir.List()
	if err != nil {
		return nil, err
	}
	s.superFiles = findSuperblockFiles(dir, names)
	super, err := s.superFiles.load()
	switch {
	case errors.Is(err, fs.ErrNotExist):
		s.damaged = slices.ContainsFunc(names, func(name string) bool {
			return strings.HasSuffix(strings.TrimSuffix(name, spareSuffix), segmentSuffix)
		})
		return s, nil
	case errors.Is(err, ErrDamaged):
		s.damaged = true
		return s, nil
	case err != nil:
		return nil, err
	}
	s.super = &super

	// A killed process leaves writes that read back but are not durable, and nothing may be reported before it is.
	_ = s.noteWrite(syncFile(dir), 0)
	_ = s.noteWrite(s.superFiles.resave(super), 0)
	s.superNames = s.superFiles.names
	if err := s.loadSegments(super.Identity, names); err != nil {
		return nil, err
	}
	return s, nil
}

// Close releases the directory, once requests under way have finished.
func (s *Store) Close() error {
	s.life.Lock()
	defer s.life.Unlock()
	s.fence.Lock()
	defer s.fence.Unlock()
	return s.dir.Close()
}

// A State is a shard's account of itself.
type State struct {
	// Superblock is zero if the shard is blank or damaged.
	Superblock
	// Damaged means that the directory was a shard's, but no superblock can be read.
	Damaged bool
	// Full means that a write found no room, and that none has been made since.
	Full bool
	// Failed means that a write or sync failed. The shard then only reads and deletes.
	Failed bool
	// Problem puts the three above into words.
	Problem string

	UsedBytes, FreeBytes int64
	// FileSystem is the same for those shards of one machine that share FreeBytes. It is zero if it is not known.
	FileSystem uint64
	// ChecksumFailures counts from the start of the process.
	ChecksumFailures uint64
	// Holdings is in ascending order.
	Holdings []Holding
	// KnownFeatures are those that the shard's program knows.
	KnownFeatures feature.Set
}

// Blank reports whether the shard belongs to no volume.
func (s State) Blank() bool { return s.Incarnation == 0 && !s.Damaged }

// Holding returns what the shard has of a segment, which may be nothing.
func (s State) Holding(id SegmentID) Holding {
	i, found := slices.BinarySearchFunc(s.Holdings, id, func(h Holding, id SegmentID) int { return h.Segment.Compare(id) })
	if !found {
		return Holding{Segment: id}
	}
	return s.Holdings[i]
}

// State returns the shard's state, without its manifest and holdings.
func (s *Store) State() State { return s.state(false) }

// status is the state for a client. An inventory's holdings are first compared with the directory.
func (s *Store) status(knows feature.Set, inventory bool) (State, error) {
	if inventory {
		if err := s.audit(); err != nil {
			return State{}, err
		}
	}
	// The gate comes last, since a feature may be turned on, and used, at any time before.
	state := s.state(inventory)
	if err := s.gate(knows); err != nil {
		return State{}, err
	}
	return state, nil
}

func (s *Store) state(inventory bool) State {
	free, err := s.dir.Free()
	// With mu held no manifest is taken meanwhile, so the holdings lack nothing that was collected under a later one.
	s.mu.Lock()
	state := s.condition(free, err)
	var files []fileState
	if inventory {
		files = s.held.snapshot()
	}
	s.mu.Unlock()
	state.FileSystem = s.dir.FileSystem()
	if !inventory {
		state.Manifest, state.UsedBytes = nil, s.held.usedBytes()
		return state
	}
	for _, file := range sortFiles(files) {
		if state.UsedBytes += file.Length; file.Length > 0 || file.Uncertain {
			state.Holdings = append(state.Holdings, file.Holding)
		}
	}
	return state
}

// condition needs mu held. It is given the outcome of asking for the free space.
func (s *Store) condition(free int64, err error) State {
	if free >= s.wantsFree {
		s.wantsFree = 0
	}
	state := State{
		Damaged: s.damaged, Full: s.wantsFree > 0, Failed: s.failure != nil || err != nil,
		FreeBytes: free, ChecksumFailures: s.checksumFailures.Load(), KnownFeatures: feature.Known(),
	}
	switch {
	case state.Damaged:
		state.Problem = "neither copy of the superblock can be read"
	case s.failure != nil:
		state.Problem = s.failure.Error()
	case err != nil:
		state.Problem = err.Error()
	case state.Full:
		state.Problem = ErrDiskFull.Error()
	}
	if s.super != nil && !s.damaged {
		state.Superblock = *s.super
	}
	return state
}

// superblock returns nil if the shard has none.
func (s *Store) superblock() *Superblock {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.super
}

// failed returns why the shard takes no writes, if it takes none.
func (s *Store) failed() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.failure == nil && s.damaged {
		return fmt.Errorf("%w: its superblock is gone", ErrDiskFailed)
	}
	return s.failure
}

// addressed returns the superblock if this is the shard that a request is meant for, and the client may use it.
func (s *Store) addressed(target caller) (Superblock, error) {
	s.mu.Lock()
	super, damaged := s.super, s.damaged
	s.mu.Unlock()
	switch {
	case super == nil && damaged:
		return Superblock{}, fmt.Errorf("%w: its superblock is damaged", ErrWrongShard)
	case super == nil:
		return Superblock{}, fmt.Errorf("%w: it is blank", ErrWrongShard)
	case super.Volume != target.Volume || super.Index != target.Index:
		return Superblock{}, fmt.Errorf("%w: it is shard %d of volume %v", ErrWrongShard, super.Index, super.Volume)
	case target.Incarnation != 0 && target.Incarnation != super.Incarnation:
		return Superblock{}, fmt.Errorf("%w: it is another incarnation", ErrWrongShard)
	}
	return *super, super.requireKnown(target.knows)
}

// writable is addressed, for a request that writes.
func (s *Store) writable(target caller) (Superblock, error) {
	super, err := s.addressed(target)
	if err != nil {
		return super, err
	}
	return super, s.failed()
}

// authorized is writable, for a request that must keep the shard's promise.
func (s *Store) authorized(target caller, authority Authority) (Superblock, error) {
	super, err := s.writable(target)
	if err != nil {
		return super, err
	}
	if !super.Admitted {
		return super, ErrNotAdmitted
	}
	return super, super.Promised.permits(authority)
}
