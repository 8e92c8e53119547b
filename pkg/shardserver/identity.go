package shardserver

import (
	"bytes"
	"crypto/rand"
	"encoding/hex"
	"fmt"
	"strings"

	"github.com/ecvolume/ecvolume/internal/base/codelimit"
)

const maxCoefficients = 1024

// A VolumeID tells one volume's shards from another's.
type VolumeID [16]byte

// NewVolumeID returns a random id.
func NewVolumeID() (id VolumeID) {
	_, _ = rand.Read(id[:])
	return id
}

// ParseVolumeID reads the form that String writes.
func ParseVolumeID(text string) (id VolumeID, err error) {
	raw, err := hex.DecodeString(strings.ReplaceAll(text, "-", ""))
	if err != nil || len(raw) != len(id) {
		return id, fmt.Errorf("volume id %q is not a UUID", text)
	}
	return VolumeID(raw), nil
}

// String writes the id as a UUID.
func (id VolumeID) String() string {
	return fmt.Sprintf("%x-%x-%x-%x-%x", id[:4], id[4:6], id[6:8], id[8:10], id[10:])
}

// A Target names the shard that a request is meant for. Any other refuses it, so a stale address is harmless.
type Target struct {
	Volume VolumeID
	Index  int
	// Incarnation names one disk's life as this shard; a later disk has a higher one. Zero matches any.
	Incarnation uint64
}

// A Code is the erasure code that a volume was formatted with.
type Code struct {
	N, K, T      int
	Coefficients []byte
}

// subSymbols returns the number of sub-symbols in a block.
func (c Code) subSymbols() int {
	count := 1
	for range c.T {
		count = min(count*(c.N-c.K), codelimit.SubSymbols+1)
	}
	return count
}

// Equal reports whether both are the same code.
func (c Code) Equal(other Code) bool {
	return c.N == other.N && c.K == other.K && c.T == other.T && bytes.Equal(c.Coefficients, other.Coefficients)
}

// An Identity is what a disk is given when it joins a volume. It never changes.
type Identity struct {
	Target
	Code Code
}

func (id Identity) validate() error {
	c := id.Code
	if c.K < 1 || c.K >= c.N || c.N > codelimit.Blocks || c.T < 1 || c.T > c.N ||
		c.subSymbols() > codelimit.SubSymbols || len(c.Coefficients) > maxCoefficients {
		return fmt.Errorf("%w: code (%d,%d,%d)", ErrInvalid, c.N, c.K, c.T)
	}
	if id.Volume == (VolumeID{}) || id.Index < 0 || id.Index >= c.N || id.Incarnation == 0 {
		return fmt.Errorf("%w: identity %+v", ErrInvalid, id.Target)
	}
	return nil
}
