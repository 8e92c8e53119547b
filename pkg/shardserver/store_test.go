package shardserver

import (
	"reflect"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/go-logr/logr"

	"github.com/ecvolume/ecvolume/internal/base/vfs"
	"github.com/ecvolume/ecvolume/internal/base/vfs/faultfs"
)

func TestRecordsSurviveARestart(t *testing.T) {
	path, records := t.TempDir(), makeRecords(64, 0, 4096, 4160, 1<<20)
	dir := realDir(t, path)
	must(t, admitted(t, dir).Append(t.Context(), testAuthority, testSegment, records...))
	must(t, dir.Close())

	c := serve(t, realDir(t, path))
	stripes, err := c.Headers(t.Context(), testSegment, 0, endOf(records[4]))
	must(t, err)
	for i, r := range records {
		if !reflect.DeepEqual(stripes[i], r.Stripe) {
			t.Errorf("header %d is %+v, want %+v", i, stripes[i], r.Stripe)
		}
		size := len(r.Block)
		for _, span := range [][2]int{{0, size}, {size / 4, size / 2}, {size / 3, size - size/7}, {size, size}} {
			must(t, readBack(t, c, r, span[0], span[1]))
		}
	}
	if state := inventory(t, c); string(state.Manifest) != "first" || state.UsedBytes != endOf(records[4]) {
		t.Errorf("the state is %+v", state)
	}
}

func TestADirectoryHasOneShard(t *testing.T) {
	path := t.TempDir()
	realDir(t, path)
	if _, err := Open(path, logr.Discard()); err == nil || !strings.Contains(err.Error(), "in use") {
		t.Fatalf("a second Open gave %v", err)
	}
}

func TestASegmentOnlyGrowsAtItsEnd(t *testing.T) {
	c, records := admitted(t, faultfs.New(1, 1<<30).Mount()), makeRecords(64, 64, 64)
	wantError(t, c.Fill(t.Context(), testSegment, records[1]), ErrMissing)
	must(t, c.Fill(t.Context(), testSegment, records[0]))
	wantError(t, c.Fill(t.Context(), testSegment, records[2]), ErrMissing)
	wantError(t, readBack(t, c, records[1], 0, 1), ErrMissing)
	wantError(t, c.Rewrite(t.Context(), testSegment, records[1]), ErrMissing)
	must(t, c.Fill(t.Context(), testSegment, records...))
	must(t, readBack(t, c, records[2], 0, 256))
}

func TestABlockMustMatchTheWritersChecksum(t *testing.T) {
	c, record := admitted(t, faultfs.New(1, 1<<30).Mount()), makeRecords(64)[0]
	record.Block[5]++
	wantError(t, c.Fill(t.Context(), testSegment, record), ErrInvalid)
	if held := inventory(t, c).Holdings; len(held) != 0 {
		t.Fatalf("the shard holds %v", held)
	}
}

func TestRequestsForAnotherShardAreRefused(t *testing.T) {
	c := admitted(t, faultfs.New(1, 1<<30).Mount())
	for _, change := range []func(*Target){
		func(t *Target) { t.Volume[0]++ }, func(t *Target) { t.Index++ }, func(t *Target) { t.Incarnation++ },
	} {
		other := c
		change(&other.shard.Target)
		wantError(t, other.Append(t.Context(), testAuthority, testSegment), ErrWrongShard)
		wantError(t, other.Collect(t.Context(), 9, SegmentID{9, 9}, nil), ErrWrongShard)
		wantError(t, other.Join(t.Context()), ErrNotBlank)
	}
}

func TestAJoinedShardDoesNotVote(t *testing.T) {
	c := serve(t, faultfs.New(1, 1<<30).Mount())
	must(t, c.Join(t.Context()))
	_, err := c.Promise(t.Context(), testAuthority)
	wantError(t, err, ErrNotAdmitted)
	wantError(t, c.Append(t.Context(), testAuthority, testSegment), ErrNotAdmitted)
	must(t, c.Fill(t.Context(), testSegment, makeRecords(64)...))
}

func TestAPromiseOutlivesAPowerCut(t *testing.T) {
	replaced := Roster{1, 7, 2, 1, 1, 1}
	for name, test := range map[string]struct {
		promised Authority
		want     error
	}{
		"epoch":  {Authority{Ballot{Epoch: 6}, testAuthority.Roster}, ErrFenced},
		"round":  {Authority{Ballot{Epoch: 5, Round: 1}, testAuthority.Roster}, ErrStale},
		"roster": {Authority{Ballot{Epoch: 5, Round: 1}, replaced}, ErrStale},
	} {
		t.Run(name, func(t *testing.T) {
			disk, old := faultfs.New(1, 1<<30), testAuthority
			_, err := admitted(t, disk.Mount()).Promise(t.Context(), test.promised)
			must(t, err)
			disk.CutPower()
			c := serve(t, disk.Mount())
			if name == "roster" {
				old.Ballot.Round = 2
			}
			wantError(t, c.Append(t.Context(), old, testSegment, makeRecords(64)...), test.want)
			wantError(t, c.Commit(t.Context(), old, 9, nil), test.want)
			_, err = c.Promise(t.Context(), test.promised)
			wantError(t, err, ErrStale)
			must(t, c.Append(t.Context(), test.promised, testSegment, makeRecords(64)...))
		})
	}
}

func TestCollectDeletesOnlyUnlistedSegmentsBelowTheWatermark(t *testing.T) {
	c := admitted(t, faultfs.New(1, 1<<30).Mount())
	for number := range uint64(4) {
		must(t, c.Fill(t.Context(), SegmentID{5, number}, makeRecords(64)...))
	}
	wantError(t, c.Collect(t.Context(), 4, SegmentID{5, 9}, nil), ErrFenced)
	must(t, c.Collect(t.Context(), 5, SegmentID{5, 3}, []SegmentID{{5, 1}}))
	if held := inventory(t, c).Holdings; len(held) != 2 || held[0].Segment.Number != 1 || held[1].Segment.Number != 3 {
		t.Fatalf("the shard holds %v", held)
	}
}

func TestOversizedRequestsAreRefused(t *testing.T) {
	c := admitted(t, faultfs.New(1, 1<<30).Mount())
	wantError(t, c.Read(t.Context(), []BlockRead{{Into: make([]byte, maxReadBytes+1)}}), ErrInvalid)
	wantError(t, c.Commit(t.Context(), testAuthority, 2, make([]byte, MaxManifestSize+1)), ErrInvalid)
	record := makeRecords(64)[0]
	record.Stripe.Descriptor = make([]byte, MaxDescriptorSize+1)
	wantError(t, c.Fill(t.Context(), testSegment, record), ErrInvalid)
}

type countingDir struct {
	vfs.Dir
	read *atomic.Int64
}

func (d countingDir) Open(name string) (vfs.File, error) {
	file, err := d.Dir.Open(name)
	return countingFile{file, d.read}, err
}

type countingFile struct {
	vfs.File
	read *atomic.Int64
}

func (f countingFile) ReadAt(p []byte, offset int64) (int, error) {
	f.read.Add(int64(len(p)))
	return f.File.ReadAt(p, offset)
}

func TestAHelperReadsOnlyTheSubSymbolsAskedFor(t *testing.T) {
	for _, size := range []int{64, 4160, 1 << 20} {
		var read atomic.Int64
		c, record := admitted(t, countingDir{realDir(t, t.TempDir()), &read}), makeRecords(size)[0]
		must(t, c.Fill(t.Context(), testSegment, record))
		read.Store(0)
		must(t, readBack(t, c, record, 2*size, 3*size))
		if want := int64(size + (size+4095)/4096*4); read.Load() != want {
			t.Errorf("read %d bytes for a sub-symbol of %d, want %d", read.Load(), size, want)
		}
	}
}

func TestDialRefusesWhatIsNotHostAndPort(t *testing.T) {
	for _, address := range []string{"", "host", "host:0", "host:http", "unix:///run/x", "host:70000"} {
		if _, err := Dial(address, nil); err == nil || !strings.Contains(err.Error(), "HOST:PORT") {
			t.Errorf("Dial(%q) gave %v", address, err)
		}
	}
}
