package shardserver

import (
	"bytes"
	"encoding/binary"
	"errors"
	"strings"
	"testing"

	"github.com/go-logr/logr"

	"github.com/ecvolume/ecvolume/internal/base/vfs"
	"github.com/ecvolume/ecvolume/internal/base/vfs/faultfs"
)

func writeFile(t testing.TB, dir vfs.Dir, name string, contents []byte) {
	t.Helper()
	file, err := dir.Create(name)
	must(t, err)
	_, err = file.WriteAt(contents, 0)
	must(t, errors.Join(err, file.Close()))
}

func reseal(superblock []byte) []byte {
	end := len(superblock) - checksumSize
	return binary.LittleEndian.AppendUint32(superblock[:end:end], Checksum(superblock[:end]))
}

func TestALaterFormatIsRefusedByName(t *testing.T) {
	for want, change := range map[string]func([]byte){
		"format version 2":   func(buf []byte) { buf[8] = 2 },
		"feature flags 0x10": func(buf []byte) { buf[12] = 0x10 },
	} {
		buf, err := encodeSuperblock(Superblock{Identity: testShard}, 1)
		must(t, err)
		dir := faultfs.New(1, 1<<30).Mount()
		writeFile(t, dir, superblockNames[0], buf)
		change(buf)
		writeFile(t, dir, superblockNames[1], reseal(buf))
		if _, err := OpenDir(dir, logr.Discard()); !errors.Is(err, errors.ErrUnsupported) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want a refusal that names %q", err, want)
		}
	}
}

func FuzzSuperblock(f *testing.F) {
	seed, err := encodeSuperblock(Superblock{Identity: testShard, Admitted: true, Promised: testAuthority, Manifest: []byte("m")}, 3)
	must(f, err)
	f.Add(seed)
	f.Fuzz(func(t *testing.T, buf []byte) {
		if len(buf) > checksumSize {
			buf = reseal(buf)
		}
		super, serial, err := decodeSuperblock(buf)
		if err != nil {
			return
		}
		again, err := encodeSuperblock(super, serial)
		must(t, err)
		if same, _, err := decodeSuperblock(again); err != nil || same.Target != super.Target || !bytes.Equal(same.Manifest, super.Manifest) {
			t.Fatalf("%+v comes back as %+v, %v", super, same, err)
		}
	})
}

func FuzzHeader(f *testing.F) {
	f.Add(encodeHeader(testShard.Volume, testSegment, makeRecords(64)[0].Stripe), int64(0))
	f.Fuzz(func(t *testing.T, buf []byte, offset int64) {
		if end := len(buf) - checksumSize; end > 0 {
			buf = placeOf(testShard.Volume, everyShard, testSegment).seal(buf[:end:end], 0, offset)
		}
		stripe, err := decodeHeader(testShard, testSegment, offset, buf)
		if err == nil && (!bytes.Equal(encodeHeader(testShard.Volume, testSegment, stripe), buf) || stripe.SubSymbolSize*testSubSymbols > MaxBlockSize) {
			t.Fatalf("accepted %+v", stripe)
		}
	})
}

// Whatever a segment's file holds, the shard opens, and serves nothing but the records that were stored.
func FuzzSegment(f *testing.F) {
	records, disk := makeRecords(64, 0, 128), faultfs.New(1, 1<<30)
	store, err := OpenDir(disk.Mount(), logr.Discard())
	must(f, errors.Join(err, store.join(testShard), store.fill(testCaller, testSegment, onWire(records...))))
	file, err := disk.Mount().Open(segmentName(testSegment))
	must(f, err)
	seed := make([]byte, markSize+endOf(records[2]))
	_, err = file.ReadAt(seed, 0)
	must(f, err)
	f.Add(seed)
	f.Add(append(make([]byte, markSize), seed[markSize:len(seed)-9]...))

	f.Fuzz(func(t *testing.T, contents []byte) {
		writeFile(t, disk.Mount(), segmentName(testSegment), contents)
		store := openFaulty(t, disk)
		headers, _ := store.headers(testCaller, testSegment, 0, maxSegmentLength)
		for i, header := range headers {
			if !bytes.Equal(header, encodeHeader(testShard.Volume, testSegment, records[i].Stripe)) {
				t.Fatalf("header %d is %x", i, header)
			}
		}
		reader, err := store.newReader(testCaller)
		must(t, err)
		defer reader.close()
		for _, r := range records {
			block := make([]byte, len(r.Block))
			if reader.read(testSegment, r.Stripe.Layout(), 0, block) == nil && !bytes.Equal(block, r.Block) {
				t.Fatalf("the block at %d is %x", r.Stripe.Offset, block)
			}
		}
	})
}
