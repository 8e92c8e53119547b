package shardserver

import (
	"fmt"
	"slices"

	"github.com/ecvolume/ecvolume/internal/base/feature"
)

// This file holds the requests that change the superblock. The Client documents each.

func (s *Store) join(identity Identity) error {
	if err := identity.validate(); err != nil {
		return err
	}
	s.fence.Lock()
	defer s.fence.Unlock()
	s.mu.Lock()
	blank, failure := s.super == nil && !s.damaged, s.failure
	s.mu.Unlock()
	switch {
	case !blank:
		return ErrNotBlank
	case failure != nil:
		return failure
	}
	return s.save(Superblock{Identity: identity})
}

func (s *Store) admit(target caller, authority Authority, sequence uint64, manifest []byte) error {
	s.fence.Lock()
	defer s.fence.Unlock()
	super, err := s.writable(target)
	switch {
	case err != nil:
		return err
	case super.Admitted:
		return fmt.Errorf("%w: the shard is admitted already", ErrStale)
	case len(authority.Roster) != super.Code.N || authority.Roster[super.Index] != super.Incarnation:
		return fmt.Errorf("%w: the roster does not name this incarnation", ErrInvalid)
	}
	super.Admitted = true
	return s.saveManifest(super, authority, sequence, manifest)
}

func (s *Store) promise(target caller, authority Authority) (State, error) {
	// The audit comes first, so that appends do not wait for it.
	if err := s.audit(); err != nil {
		return State{}, err
	}
	s.fence.Lock()
	defer s.fence.Unlock()
	super, err := s.authorized(target, authority)
	if err != nil {
		return State{}, err
	}
	if authority.Ballot == super.Promised.Ballot {
		return State{}, fmt.Errorf("%w: the ballot is taken", ErrStale)
	}
	super.Promised = authority
	if err := s.save(super); err != nil {
		return State{}, err
	}
	return s.state(true), nil
}

func (s *Store) commit(target caller, authority Authority, sequence uint64, manifest []byte) error {
	s.fence.Lock()
	defer s.fence.Unlock()
	super, err := s.authorized(target, authority)
	if err != nil {
		return err
	}
	if (Version{authority.Ballot, sequence}).Compare(super.Version) <= 0 {
		return fmt.Errorf("%w: the shard has a later manifest", ErrStale)
	}
	return s.saveManifest(super, authority, sequence, manifest)
}

func (s *Store) saveManifest(super Superblock, authority Authority, sequence uint64, manifest []byte) error {
	if len(manifest) > MaxManifestSize {
		return fmt.Errorf("%w: a manifest of %d bytes; the limit is %d", ErrInvalid, len(manifest), MaxManifestSize)
	}
	super.Promised, super.Version, super.Manifest = authority, Version{authority.Ballot, sequence}, manifest
	return s.save(super)
}

// save needs fence held exclusively.
func (s *Store) save(super Superblock) error {
	err := s.noteWrite(s.superFiles.save(super), 2*(int64(len(super.Manifest))+superblockStep))
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.superNames = s.superFiles.names; err == nil {
		s.super, s.damaged = &super, false
	}
	return err
}

// restoreSuperblock mends the superblock if a copy is gone or was cut short. What is left to do shows in the State.
func (s *Store) restoreSuperblock() {
	s.mu.Lock()
	names, target, damaged := s.superNames, caller{s.super.Target, feature.Known()}, s.damaged
	s.mu.Unlock()
	if damaged || slices.ContainsFunc(names[:], func(name string) bool {
		size, err := s.dir.Size(name)
		return err != nil || size < superblockStep
	}) {
		_ = s.mendSuperblock(target)
	}
}

// mendSuperblock rewrites the superblock if a copy on the disk is bad. The process still knows all that it promised.
// If it can leave no copy, the shard is as damaged as its next start would find it, but goes on serving reads.
func (s *Store) mendSuperblock(target caller) error {
	s.fence.Lock()
	defer s.fence.Unlock()
	super, err := s.addressed(target)
	if err != nil {
		return err
	}
	intact, err := s.superFiles.intact()
	if err != nil {
		return err
	}
	s.mu.Lock()
	failure := s.failure
	s.mu.Unlock()
	if intact < len(superblockNames) {
		_ = s.noteDamage(fmt.Errorf("%w: a copy of the superblock", ErrDamaged))
		if err = failure; err == nil {
			err = s.save(super)
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.damaged = intact == 0 && err != nil
	return err
}
