package shardserver

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/ecvolume/ecvolume/internal/base/feature"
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
	// Features are the changes to the format that are on.
	Features feature.Set
}

func encodeSuperblock(super Superblock, serial uint64) ([]byte, error) {
	body, err := proto.Marshal(superblockToProto(super))
	if err != nil {
		return nil, err
	}
	buf := binary.LittleEndian.AppendUint32([]byte(superblockMagic), formatVersion)
	buf = binary.LittleEndian.AppendUint32(buf, uint32(super.Features))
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
	features := feature.Set(binary.LittleEndian.Uint32(buf[12:]))
	if unknown := features &^ feature.Known(); unknown != 0 {
		return super, 0, fmt.Errorf("%w: the shard has feature flags %v, which this program does not know",
			errors.ErrUnsupported, unknown)
	}
	var body shardpb.Superblock
	if proto.Unmarshal(buf[superblockPrefix:end], &body) != nil {
		return super, 0, ErrDamaged
	}
	if super, err = superblockFromProto(&body); err != nil {
		return super, 0, ErrDamaged
	}
	super.Features = features
	return super, binary.LittleEndian.Uint64(buf[16:]), nil
}

// superblockFiles are the two copies.
type superblockFiles struct {
	dir   vfs.Dir
	names [2]string
	// unreadable copies are not written in place: they may lie on a bad sector.
	unreadable [2]bool
	// serial is that of the last save, and saved that of the last one to reach both copies.
	serial, saved uint64
	// first is the copy to overwrite first: the other is whole, and no older.
	first int
}

func findSuperblockFiles(dir vfs.Dir, listed []string) superblockFiles {
	f := superblockFiles{dir: dir, names: superblockNames}
	for i, name := range superblockNames {
		if slices.Contains(listed, name+spareSuffix) {
			f.names[i] = name + spareSuffix
		}
	}
	return f
}

// load returns the newer intact copy. Its error is fs.ErrNotExist if there is neither file.
func (f *superblockFiles) load() (newest Superblock, err error) {
	found, absent := false, 0
	var denied error
	for i := range superblockNames {
		super, serial, err := f.read(i, f.dir.Open)
		switch {
		case errors.Is(err, errors.ErrUnsupported), exhausted(err):
			return newest, err
		case errors.Is(err, fs.ErrPermission):
			denied = err
		case errors.Is(err, fs.ErrNotExist):
			absent++
		case err == nil && (!found || serial > f.serial):
			newest, f.serial, f.first, found = super, serial, 1-i, true
		}
	}
	switch {
	case found:
		return newest, nil
	case denied != nil:
		// This is no damage, for which the disk would be replaced.
		return newest, denied
	case absent == len(superblockNames):
		return newest, fs.ErrNotExist
	}
	return newest, ErrDamaged
}

func (f *superblockFiles) read(i int, open func(string) (vfs.File, error)) (Superblock, uint64, error) {
	buf, err := readFile(f.dir, f.names[i], open)
	if f.unreadable[i] = err != nil && !exhausted(err); err != nil {
		return Superblock{}, 0, err
	}
	return decodeSuperblock(buf)
}

func readFile(dir vfs.Dir, name string, open func(string) (vfs.File, error)) ([]byte, error) {
	size, err := dir.Size(name)
	if err != nil {
		return nil, err
	}
	file, err := open(name)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	buf := make([]byte, min(size, maxSuperblockSize))
	_, err = file.ReadAt(buf, 0)
	return buf, err
}

// resave makes what load returned durable in both copies, whatever a killed process left unsynced.
func (f *superblockFiles) resave(super Superblock) error {
	newest, err := f.dir.Open(f.names[1-f.first])
	if err != nil {
		return err
	}
	defer func() { _ = newest.Close() }()
	if err := syncFile(newest); err != nil {
		return err
	}
	return f.save(super)
}

// intact counts the copies that are up to date on the disk. If only one is, the other is the next to be overwritten.
func (f *superblockFiles) intact() (count int, err error) {
	for i := range f.names {
		switch _, serial, err := f.read(i, f.dir.OpenUncached); {
		case exhausted(err):
			return 0, err
		case err != nil || serial < f.saved:
			f.first = i
		default:
			count++
		}
	}
	return count, nil
}

func (f *superblockFiles) save(super Superblock) error {
	f.serial++
	buf, err := encodeSuperblock(super, f.serial)
	if err != nil {
		return err
	}
	for range superblockNames {
		if err := f.write(f.first, buf); err != nil {
			return err
		}
		f.first = 1 - f.first
	}
	f.saved = f.serial
	return nil
}

func grownSize(buf []byte) int { return (len(buf)/superblockStep + 1) * superblockStep }

func (f *superblockFiles) write(i int, buf []byte) error {
	if !f.unreadable[i] {
		if err := f.overwrite(f.names[i], buf); !blamesFile(err) {
			return err
		}
	}
	fill := func(file vfs.File) error {
		_, err := file.WriteAt(append(buf, make([]byte, grownSize(buf)-len(buf))...), 0)
		return err
	}
	if _, err := f.dir.Size(f.names[i]); errors.Is(err, fs.ErrNotExist) {
		err := createAtomically(f.dir, f.names[i], fill)
		f.unreadable[i] = err != nil
		return err
	}
	name, err := replaceFile(f.dir, superblockNames[i], fill)
	if name != "" {
		f.names[i], f.unreadable[i] = name, false
	}
	return err
}

func (f *superblockFiles) overwrite(name string, buf []byte) error {
	file, err := f.dir.Update(name)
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
		if _, err := file.WriteAt(make([]byte, int64(grownSize(buf))-size), size); err != nil {
			return err
		}
	}
	if _, err := file.WriteAt(buf, 0); err != nil {
		return err
	}
	return syncFile(file)
}
