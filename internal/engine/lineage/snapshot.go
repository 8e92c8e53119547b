package lineage

import (
	"errors"
	"fmt"
	"regexp"
	"time"
)

// The limits of a volume's snapshots.
const (
	MaxSnapshots  = 256
	MaxNameLength = 128
)

var (
	// ErrNoSnapshot means that the volume has no such snapshot, or no longer.
	ErrNoSnapshot = errors.New("no such snapshot")
	// ErrNameTaken means that the volume has a snapshot of that name.
	ErrNameTaken = errors.New("the snapshot exists")
	// ErrBadName means that no snapshot can have that name.
	ErrBadName = fmt.Errorf("a snapshot's name is up to %d letters, digits, '.', '_' and '-', and starts with a letter or a digit", MaxNameLength)
	// ErrLimit means that the volume has reached a limit of its snapshots.
	ErrLimit = errors.New("a limit of snapshots is reached")
)

// A SnapshotID is random, so it tells a snapshot from any earlier one of its name.
type SnapshotID uint64

// Present stands for the volume as it is now, where a snapshot could be named.
const Present SnapshotID = 0

// A Snapshot is what a manifest says of one.
type Snapshot struct {
	Name    string
	ID      SnapshotID
	Created time.Time
	// Capacity and HoldsData are the volume's, at the time.
	Capacity  int64
	HoldsData bool
}

var namePattern = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]*$`)

// CheckName returns ErrBadName for a name that would not be safe in a path or an object's key.
func CheckName(name string) error {
	if len(name) > MaxNameLength || !namePattern.MatchString(name) {
		return fmt.Errorf("%.*q: %w", MaxNameLength, name, ErrBadName)
	}
	return nil
}
