package summary

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/ecvolume/ecvolume/internal/base/size"
	"github.com/ecvolume/ecvolume/internal/engine/volume"
)

// UncertainWarning puts Loss.Uncertain into words.
const UncertainWarning = "Too little is left to tell what was written last: any range may hold older data."

// A Loss is what an export or a recovery could not read.
type Loss struct {
	LostBytes int64          `json:"lostBytes"`
	Lost      []volume.Range `json:"lost,omitempty"`
	// DamagedSnapshots counts those that lose pages, and Snapshots lists them by name.
	DamagedSnapshots int            `json:"damagedSnapshots,omitempty"`
	Snapshots        []SnapshotLoss `json:"snapshotLosses,omitempty"`
	// Uncertain means that any range may hold older data.
	Uncertain bool `json:"uncertain,omitempty"`
}

// A SnapshotLoss is how much of a snapshot cannot be read.
type SnapshotLoss struct {
	Name      string `json:"name"`
	LostBytes int64  `json:"lostBytes"`
}

// AddSnapshots takes the lost ranges of each.
func (s *Loss) AddSnapshots(losses map[string][]volume.Range) {
	for _, name := range slices.Sorted(maps.Keys(losses)) {
		var one Loss
		one.Add(losses[name])
		s.Snapshots, s.DamagedSnapshots = append(s.Snapshots, SnapshotLoss{name, one.LostBytes}), s.DamagedSnapshots+1
	}
}

// Add takes ranges in rising order, and joins those that touch or overlap.
func (s *Loss) Add(ranges []volume.Range) {
	for _, r := range ranges {
		if last := len(s.Lost) - 1; last < 0 || s.Lost[last].Offset+s.Lost[last].Length < r.Offset {
			s.Lost = append(s.Lost, volume.Range{Offset: r.Offset})
		}
		last := &s.Lost[len(s.Lost)-1]
		more := max(0, r.Offset+r.Length-last.Offset-last.Length)
		last.Length, s.LostBytes = last.Length+more, s.LostBytes+more
	}
}

// Most returns the largest loss, of the volume or of any snapshot.
func (s Loss) Most() int64 {
	most := s.LostBytes
	for _, snapshot := range s.Snapshots {
		most = max(most, snapshot.LostBytes)
	}
	return most
}

// Within refuses a foreseen loss that is more than --max-loss allows.
func (s Loss) Within(maxBytes int64) error {
	if s.Most() > maxBytes {
		return fmt.Errorf("%d bytes would be lost, more than the %d of --max-loss, so nothing was changed", s.Most(), maxBytes)
	}
	return nil
}

// Describe returns lines to follow a summary's first. The verb is "is" or "would be".
func (s Loss) Describe(verb, fate string) string {
	var b strings.Builder
	if s.Uncertain {
		b.WriteString("\n" + UncertainWarning)
	}
	if s.LostBytes > 0 {
		fmt.Fprintf(&b, "\n%s %s lost. These ranges %s:", size.Format(s.LostBytes), verb, fate)
	}
	for _, r := range s.Lost {
		fmt.Fprintf(&b, "\n  offset %d, length %d", r.Offset, r.Length)
	}
	for _, snapshot := range s.Snapshots {
		fmt.Fprintf(&b, "\n%s of the snapshot %s %s lost.", size.Format(snapshot.LostBytes), snapshot.Name, verb)
	}
	return b.String()
}
