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

	"github.com/ecvolume/ecvolume/internal/base/vfs"
)

// A Store is one shard's directory. It is used through NewServer.
type Store struct {
	dir              vfs.Dir
	log              logr.Logger
	checksumFailures atomic.Uint64
	priority         *priority

	// fence is held shared while segments change and exclusively while the superblock does,
	// so that nothing permitted under an old promise lands after a new one is made.
	fence      sync.RWMutex
	superFiles superblockFiles // guarded by fence

	mu        sync.Mutex  // never held during I/O
	super     *Superblock // nil if blank or damaged; replaced, never changed
	damaged   bool
	segments  map[SegmentID]*segment
	failure   error // the first failed write or sync
	wantsFree int64 // the disk counts as full until it has this much room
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
	s := &Store{dir: dir, log: log, priority: newPriority(), superFiles: superblockFiles{dir: dir}, segments: map[SegmentID]*segment{}}
	names, err := dir.List()
	if err != nil {
		return nil, err
	}
	super, err := s.superFiles.load()
	switch {
	case errors.Is(err, fs.ErrNotExist):
		s.damaged = slices.ContainsFunc(names, func(name string) bool { return strings.HasSuffix(name, segmentSuffix) })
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
	for _, name := range names {
		if id, ok := parseSegmentName(name); ok {
			if err := s.loadSegment(id); err != nil {
				return nil, err
			}
		} else if strings.HasSuffix(name, segmentSuffix+temporarySuffix) {
			_ = dir.Remove(name)
		}
	}
	return s, nil
}

func (s *Store) loadSegment(id SegmentID) error {
	file, err := openSegment(s.dir.Update, s.super.Identity, id)
	if s.noteWrite(err, 0) != nil {
		if file, err = openSegment(s.dir.Open, s.super.Identity, id); err != nil {
			return err
		}
	}
	defer file.release()
	held, marked := file.readMark()
	if !marked {
		held = file.measure()
	}
	s.segments[id] = &segment{Holding: held, created: true}
	if s.failure != nil {
		return nil
	}
	// What lies past an uncertain length may have been acknowledged, so it stays.
	if size, err := file.Size(); err == nil && size > markSize+held.Length && !held.Uncertain {
		_ = s.noteWrite(file.Truncate(markSize+held.Length), 0)
	}
	if marked {
		_ = s.noteWrite(syncFile(file), 0)
	} else {
		_ = s.noteWrite(file.writeMark(held), 0)
	}
	return nil
}

// Close releases the directory, once requests under way have finished.
func (s *Store) Close() error {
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
	// ChecksumFailures counts from the start of the process.
	ChecksumFailures uint64
	// Holdings is in ascending order.
	Holdings []Holding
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

func (s *Store) state(inventory bool) State {
	free, err := s.dir.Free()
	s.mu.Lock()
	defer s.mu.Unlock()
	if free >= s.wantsFree {
		s.wantsFree = 0
	}
	state := State{
		Damaged: s.damaged, Full: s.wantsFree > 0, Failed: s.failure != nil || err != nil,
		FreeBytes: free, ChecksumFailures: s.checksumFailures.Load(),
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
	if s.super != nil {
		state.Superblock = *s.super
	}
	for _, seg := range s.segments {
		state.UsedBytes += seg.Length
		if inventory && (seg.Length > 0 || seg.Uncertain) {
			state.Holdings = append(state.Holdings, seg.Holding)
		}
	}
	slices.SortFunc(state.Holdings, func(a, b Holding) int { return a.Segment.Compare(b.Segment) })
	if !inventory {
		state.Manifest = nil
	}
	return state
}

// addressed returns the superblock if this is the shard that a request is meant for.
func (s *Store) addressed(target Target) (Superblock, error) {
	s.mu.Lock()
	super, damaged := s.super, s.damaged
	s.mu.Unlock()
	switch {
	case damaged:
		return Superblock{}, fmt.Errorf("%w: its superblock is damaged", ErrWrongShard)
	case super == nil:
		return Superblock{}, fmt.Errorf("%w: it is blank", ErrWrongShard)
	case super.Volume != target.Volume || super.Index != target.Index:
		return Superblock{}, fmt.Errorf("%w: it is shard %d of volume %v", ErrWrongShard, super.Index, super.Volume)
	case target.Incarnation != 0 && target.Incarnation != super.Incarnation:
		return Superblock{}, fmt.Errorf("%w: it is another incarnation", ErrWrongShard)
	}
	return *super, nil
}

// writable is addressed, for a request that writes.
func (s *Store) writable(target Target) (Superblock, error) {
	super, err := s.addressed(target)
	if err != nil {
		return super, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return super, s.failure
}

// authorized is writable, for a request that must keep the shard's promise.
func (s *Store) authorized(target Target, authority Authority) (Superblock, error) {
	super, err := s.writable(target)
	if err != nil {
		return super, err
	}
	if !super.Admitted {
		return super, ErrNotAdmitted
	}
	return super, super.Promised.permits(authority)
}
