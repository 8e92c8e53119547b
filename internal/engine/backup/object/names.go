// Package object is the stored form of backups, which docs/backup-format.md describes. It does no I/O.
package object

import (
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"regexp"
	"strconv"
)

const (
	// PageSize is the unit in which changes are stored.
	PageSize = 4 << 10
	// RegionPages is the number of pages that one leaf maps.
	RegionPages = 4096
	RegionSize  = RegionPages * PageSize
	// GroupRegions is the number of regions whose objects share a directory, which keeps each listing short.
	GroupRegions = 64
	MaxCapacity  = 16 << 40
)

// An ID names a backup, and the objects that it made. It is a sequence number above randomBits random bits,
// so a backup sorts after its base. Zero is no backup.
type ID uint64

const randomBits = 40

// Next returns a new ID that sorts after this one.
func (id ID) Next() (ID, error) {
	sequence := id>>randomBits + 1
	if sequence == 1<<(64-randomBits) {
		return 0, fmt.Errorf("a volume can be backed up %d times to one URL", sequence-1)
	}
	var random [8]byte
	rand.Read(random[:])
	return sequence<<randomBits | ID(binary.LittleEndian.Uint64(random[:])>>(64-randomBits)), nil
}

func (id ID) String() string { return fmt.Sprintf("%016x", uint64(id)) }

// MarshalText keeps an ID from readers of JSON who would round it.
func (id ID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// UnmarshalText is the reverse.
func (id *ID) UnmarshalText(text []byte) error {
	number, err := strconv.ParseUint(string(text), 16, 64)
	*id = ID(number)
	return err
}

const snapshotPattern = `[A-Za-z0-9][A-Za-z0-9._-]{0,127}`

var (
	volumeName   = regexp.MustCompile(`^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$`)
	snapshotName = regexp.MustCompile(`^` + snapshotPattern + `$`)
	recordName   = regexp.MustCompile(`^([0-9a-f]{16})\.([0-9a-f]{16})\.(` + snapshotPattern + `)\.(begun|done)$`)
	groupName    = regexp.MustCompile(`^[0-3][0-9a-f]{3}$`)
	dataName     = regexp.MustCompile(`^([0-3][0-9a-f])\.([0-9a-f]{16})\.(leaf|pack)$`)
)

// A Kind is the end of an object's name.
type Kind string

const (
	BegunKind Kind = "begun"
	DoneKind  Kind = "done"
	LeafKind  Kind = "leaf"
	PackKind  Kind = "pack"
)

// A Volume is a volume's UUID, and the directory of its backups.
type Volume string

// Valid reports whether it is a UUID in lower case.
func (v Volume) Valid() bool { return volumeName.MatchString(string(v)) }

// ValidSnapshot reports whether a snapshot's name may be part of an object's.
func ValidSnapshot(name string) bool { return snapshotName.MatchString(name) }

// Records returns the directory of the volume's records.
func (v Volume) Records() string { return string(v) + "/records" }

// Groups returns the directory of the volume's groups.
func (v Volume) Groups() string { return string(v) + "/data" }

// Group returns the directory of one group's leaves and packs.
func (v Volume) Group(group int) string { return fmt.Sprintf("%s/%04x", v.Groups(), group) }

// ParseGroup reads the name of an entry in Groups.
func ParseGroup(name string) (group int, ok bool) {
	return int(hexValue(name)), groupName.MatchString(name)
}

// A Label is what the names of a backup's records say, so that it can be found and deleted even if they are damaged.
type Label struct {
	Volume     Volume
	ID         ID
	SnapshotID uint64
	Snapshot   string
}

// Record returns the name of one of the backup's two records.
func (l Label) Record(kind Kind) string {
	return fmt.Sprintf("%s/%s.%016x.%s.%s", l.Volume.Records(), l.ID, l.SnapshotID, l.Snapshot, kind)
}

// ParseRecord reads the name of an entry in Records.
func (v Volume) ParseRecord(name string) (_ Label, _ Kind, ok bool) {
	match := recordName.FindStringSubmatch(name)
	if match == nil {
		return Label{}, "", false
	}
	return Label{v, ID(hexValue(match[1])), hexValue(match[2]), match[3]}, Kind(match[4]), true
}

// A Place is a region and the backup that wrote an object for it. It has at most one leaf and one pack.
type Place struct {
	Region int
	Maker  ID
}

// Data returns the name of a leaf or a pack.
func (v Volume) Data(place Place, kind Kind) string {
	return fmt.Sprintf("%s/%02x.%s.%s", v.Group(place.Region/GroupRegions), place.Region%GroupRegions, place.Maker, kind)
}

// ParseData reads the name of an entry in a Group.
func ParseData(group int, name string) (_ Place, _ Kind, ok bool) {
	match := dataName.FindStringSubmatch(name)
	if match == nil {
		return Place{}, "", false
	}
	place := Place{group*GroupRegions + int(hexValue(match[1])), ID(hexValue(match[2]))}
	if match[3] == string(LeafKind) {
		return place, LeafKind, true
	}
	return place, PackKind, true
}

// hexValue is for digits that a pattern checks.
func hexValue(digits string) uint64 {
	value, _ := strconv.ParseUint(digits, 16, 64)
	return value
}
