package object

import (
	"encoding/json"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/wire"
)

const (
	maxDescription = 2 << 10
	// MaxDescriptionSize is how much of a record has its whole description.
	MaxDescriptionSize = headerSize + frameOverhead + maxDescription
	// maxRoot allows for the most regions, each from a backup of its own.
	maxRoot = MaxCapacity/RegionSize*(10+1+3) + 10
	// MaxRecordSize bounds a record.
	MaxRecordSize = MaxDescriptionSize + frameOverhead + maxRoot
)

// A Description is the first frame of a record.
type Description struct {
	// Created is when the snapshot was taken. Nothing depends on it.
	Created   time.Time `json:"created,omitzero"`
	Capacity  int64     `json:"capacityBytes"`
	HoldsData bool      `json:"holdsData"`
	// DataBytes leaves out the pages of zeroes.
	DataBytes int64 `json:"dataBytes"`
}

// Regions returns the number of regions, of which the last may be short.
func (d Description) Regions() int { return int((d.Capacity + RegionSize - 1) / RegionSize) }

// ValidCapacity reports whether a volume of this size can be backed up.
func ValidCapacity(capacity int64) bool {
	return capacity > 0 && capacity <= MaxCapacity && capacity%PageSize == 0
}

// A Root has the maker of each region's leaf, or zero for a region of zeroes.
type Root []ID

// Leaf returns the place of a region's leaf, if it has one.
func (r Root) Leaf(region int) (_ Place, ok bool) {
	if region >= len(r) || r[region] == 0 {
		return Place{}, false
	}
	return Place{region, r[region]}, true
}

// A Record begins a backup, with the root of its base, or completes it, with its own.
type Record struct {
	Description
	// Root has Regions entries.
	Root Root
}

// Seal returns the record as an object.
func (r Record) Seal(key *Key, name string) ([]byte, error) {
	description, err := json.Marshal(r.Description)
	if err != nil {
		return nil, err
	}
	return seal(key, name, description, encodeOwners(r.Root)), nil
}

// OpenDescription reads the start of a record, and overwrites it.
func OpenDescription(key *Key, name string, stored []byte) (Description, error) {
	description, _, err := openDescription(key, name, stored)
	return description, err
}

func openDescription(key *Key, name string, stored []byte) (d Description, frames *frameReader, err error) {
	if frames, err = openFrames(key, name, stored); err != nil {
		return d, nil, err
	}
	content, err := frames.next(maxDescription)
	if err != nil {
		return d, nil, err
	}
	if json.Unmarshal(content, &d) != nil || !ValidCapacity(d.Capacity) {
		return Description{}, nil, frames.damaged("it is no record")
	}
	return d, frames, nil
}

// OpenRecord reads what Seal returned, and overwrites it.
func OpenRecord(key *Key, name string, stored []byte) (Record, error) {
	description, frames, err := openDescription(key, name, stored)
	if err != nil {
		return Record{}, err
	}
	content, err := frames.next(maxRoot)
	if err != nil {
		return Record{}, err
	}
	record, r := Record{description, make(Root, description.Regions())}, wire.NewReader(content)
	if readOwners(r, record.Root); r.Err() != nil || r.More() {
		return Record{}, frames.damaged("its root is malformed")
	}
	return record, nil
}
