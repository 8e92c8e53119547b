package shardserver

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"

	"google.golang.org/protobuf/proto"

	"github.com/ecvolume/ecvolume/internal/base/vfs"
	"github.com/ecvolume/ecvolume/pkg/shardserver/internal/shardpb"
)

// The superblock is stored twice, and both copies are synced, one after the other, before a change is
// acknowledged. So neither a torn write nor rot in one copy makes a shard forget. Every later format keeps
// this envelope; the body is the Superblock message of shard.proto.
//
//	| "ECVSUPER" | format version (4) | feature flags (4) | serial (8) | body size (4) | body | CRC32C (4) |
const (
	superblockMagic  = "ECVSUPER"
	superblockPrefix = 28
	formatVersion    = 1
	knownFeatures    = 0

	// superblockStep is how far the files are grown ahead, so that a full disk can still promise and commit.
	superblockStep = 32 << 10

	// MaxManifestSize is the size of the largest manifest.
	MaxManifestSize   = 8 << 20
	maxSuperblockSize = MaxManifestSize + superblockStep
)

var superblockNames = [2]string{"superblock.0", "superblock.1"}

// A Superblock is what a shard knows besides its segments.
type Superblock struct {
	Identity
	// Admitted is false while the shard, having joined, counts for nothing.
	Admitted bool
	Promised Authority
	// Manifest is the highest that the shard has taken, and Version its version.
	Version  Version
	Manifest []byte
}

func encodeSuperblock(super Superblock, serial uint64) ([]byte, error) {
	body, err := proto.Marshal(superblockToProto(super))
	if err != nil {
		return nil, err
	}
	buf := binary.LittleEndian.AppendUint32([]byte(superblockMagic), formatVersion)
	buf = binary.LittleEndian.AppendUint32(buf, knownFeatures)
	buf = binary.LittleEndian.AppendUint64(buf, serial)
	buf = binary.LittleEndian.AppendUint32(buf, uint32(len(body)))
	buf = append(buf, body...)
	return binary.LittleEndian.AppendUint32(buf, Checksum(buf)), nil
}

func decodeSuperblock(buf []byte) (super Superblock, serial uint64, err error) {
	if len(buf) < superblockPrefix || string(buf[:8]) != superblockMagic {
		return super, 0, ErrDamaged
	}
	end := superblockPrefix + int64(binary.LittleEndian.Uint32(buf[24:]))
	if end+checksumSize > int64(len(buf)) || binary.LittleEndian.Uint32(buf[end:]) != Checksum(buf[:end]) {
		return super, 0, ErrDamaged
	}
	if version := binary.LittleEndian.Uint32(buf[8:]); version != formatVersion {
		return super, 0, fmt.Errorf("%w: the shard has format version %d, and this program reads version %d",
			errors.ErrUnsupported, version, formatVersion)
	}
	if unknown := binary.LittleEndian.Uint32(buf[12:]) &^ knownFeatures; unknown != 0 {
		return super, 0, fmt.Errorf("%w: the shard has feature flags %#x, which this program does not know",
			errors.ErrUnsupported, unknown)
	}
	var body shardpb.Superblock
	if proto.Unmarshal(buf[superblockPrefix:end], &body) != nil {
		return super, 0, ErrDamaged
	}
	if super, err = superblockFromProto(&body); err != nil {
		return super, 0, ErrDamaged
	}
	return super, binary.LittleEndian.Uint64(buf[16:]), nil
}

// superblockFiles are the two copies.
type superblockFiles struct {
	dir    vfs.Dir
	serial uint64
	// first is the copy to overwrite first: the other is whole, and no older.
	first int
}

// load returns the newer intact copy. Its error is fs.ErrNotExist if there is neither file.
func (f *superblockFiles) load() (newest Superblock, err error) {
	found, absent := false, 0
	for i := range superblockNames {
		super, serial, err := f.read(i)
		switch {
		case errors.Is(err, errors.ErrUnsupported), errors.Is(err, fs.ErrPermission):
			return newest, err
		case errors.Is(err, fs.ErrNotExist):
			absent++
		case err == nil && (!found || serial > f.serial):
			newest, f.serial, f.first, found = super, serial, 1-i, true
		}
	}
	switch {
	case found:
		return newest, nil
	case absent == len(superblockNames):
		return newest, fs.ErrNotExist
	}
	return newest, ErrDamaged
}

func (f *superblockFiles) read(i int) (Superblock, uint64, error) {
	file, err := f.dir.Open(superblockNames[i])
	if err != nil {
		return Superblock{}, 0, err
	}
	defer func() { _ = file.Close() }()
	size, err := file.Size()
	if err != nil {
		return Superblock{}, 0, err
	}
	buf := make([]byte, min(size, maxSuperblockSize))
	if _, err := file.ReadAt(buf, 0); err != nil {
		return Superblock{}, 0, err
	}
	return decodeSuperblock(buf)
}

// resave makes what load returned durable in both copies, whatever a killed process left unsynced.
func (f *superblockFiles) resave(super Superblock) error {
	newest, err := f.dir.Open(superblockNames[1-f.first])
	if err != nil {
		return err
	}
	defer func() { _ = newest.Close() }()
	if err := syncFile(newest); err != nil {
		return err
	}
	return f.save(super)
}

// intact reports whether both copies read back. If only one does, the other is the next to be overwritten.
func (f *superblockFiles) intact() bool {
	for i := range superblockNames {
		if _, _, err := f.read(i); err != nil {
			f.first = i
			return false
		}
	}
	return true
}

func (f *superblockFiles) save(super Superblock) error {
	f.serial++
	buf, err := encodeSuperblock(super, f.serial)
	if err != nil {
		return err
	}
	for range superblockNames {
		if err := f.write(superblockNames[f.first], buf); err != nil {
			return err
		}
		f.first = 1 - f.first
	}
	return nil
}

func (f *superblockFiles) write(name string, buf []byte) error {
	grown := (len(buf)/superblockStep + 1) * superblockStep
	file, err := f.dir.Update(name)
	if errors.Is(err, fs.ErrNotExist) {
		return createAtomically(f.dir, name, func(file vfs.File) error {
			_, err := file.WriteAt(append(buf, make([]byte, grown-len(buf))...), 0)
			return err
		})
	}
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()
	size, err := file.Size()
	if err != nil {
		return err
	}
	// Grow first, so that a full disk fails before the old copy is touched.
	if size < int64(len(buf)) {
		if _, err := file.WriteAt(make([]byte, int64(grown)-size), size); err != nil {
			return err
		}
	}
	if _, err := file.WriteAt(buf, 0); err != nil {
		return err
	}
	return syncFile(file)
}
