package summary

import (
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/lineage"
)

// A Snapshot is one that is listed, or the one that a change was about.
type Snapshot struct {
	Name          string    `json:"name,omitempty"`
	Created       time.Time `json:"created,omitzero"`
	CapacityBytes int64     `json:"capacityBytes,omitempty"`
	// SnapshotBytes is the data that only the volume's snapshots hold, after a change.
	SnapshotBytes int64 `json:"snapshotBytes,omitempty"`
}

// SnapshotOf describes a snapshot.
func SnapshotOf(s lineage.Snapshot) Snapshot {
	return Snapshot{Name: s.Name, Created: s.Created, CapacityBytes: s.Capacity}
}
