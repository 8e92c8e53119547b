package shardserver

import (
	"bytes"
	"errors"
	"strings"
	"testing"

	"github.com/go-logr/logr"

	"github.com/ecvolume/ecvolume/internal/base/vfs/faultfs"
	"github.com/ecvolume/ecvolume/pkg/shardserver/internal/shardpb"
)

func openFaulty(t *testing.T, disk *faultfs.Disk) *Store {
	t.Helper()
	store, err := OpenDir(disk.Mount(), logr.Discard())
	must(t, err)
	return store
}

func onWire(records ...Record) *shardpb.FillRequest {
	request := Client{shard: testShard}.fillRequest(testSegment, records)
	request.Blocks = bytes.Join(blocksOf(records), nil)
	return request
}

// Whenever the power goes, the shard comes back with what it acknowledged, at most one step more, and no damage.
func TestAPowerCutAtEveryStep(t *testing.T) {
	records, target := makeRecords(64, 4160, 128), testCaller
	large := bytes.Repeat([]byte("m"), 2*superblockStep)
	for cut, finished := 1, false; !finished; cut++ {
		if cut > 1000 {
			t.Fatal("a step fails with the power on")
		}
		for seed := range uint64(20) {
			disk := faultfs.New(seed, 1<<30)
			store := openFaulty(t, disk)
			steps := []func() error{
				func() error { return store.join(testShard) },
				func() error { return store.admit(target, testAuthority, 1, []byte("first")) },
				func() error { return store.append(target, testAuthority, testSegment, onWire(records[0])) },
				func() error { return store.append(target, testAuthority, testSegment, onWire(records[1])) },
				func() error { return store.commit(target, testAuthority, 2, large) },
				func() error { return store.append(target, testAuthority, testSegment, onWire(records[2])) },
			}
			disk.CutPowerAfter(cut)
			done := 0
			for done < len(steps) && steps[done]() == nil {
				done++
			}
			finished = done == len(steps)
			disk.CutPower()

			store = openFaulty(t, disk)
			state := store.state(true)
			length := state.Holding(testSegment).Length
			found := 0
			for _, present := range []bool{
				!state.Blank(), state.Admitted, length >= endOf(records[0]), length >= endOf(records[1]),
				bytes.Equal(state.Manifest, large), length >= endOf(records[2]),
			} {
				if present {
					found++
				}
			}
			if state.Damaged || state.Holding(testSegment).Uncertain || found < done || found > done+1 {
				t.Fatalf("cut %d, seed %d: %d steps were acknowledged, %d are found: %+v", cut, seed, done, found, state.Holdings)
			}
			for _, r := range records {
				if endOf(r) > length {
					break
				}
				if failed, err := store.verify(target, testSegment, onWire(r).GetHeaders()); err != nil || len(failed) > 0 {
					t.Fatalf("cut %d, seed %d: the record at %d is bad: %v, %v", cut, seed, r.Stripe.Offset, failed, err)
				}
			}
		}
	}
}

// Rot in any byte is found, never read as data, and never makes the shard claim less than it had.
func TestRotInEveryByteOfASegment(t *testing.T) {
	records, target := makeRecords(64, 128), testCaller
	for offset := range markSize + endOf(records[1]) {
		disk := faultfs.New(uint64(offset), 1<<30)
		store := openFaulty(t, disk)
		must(t, store.join(testShard))
		must(t, store.fill(target, testSegment, onWire(records...)))
		disk.Rot(segmentName(testSegment), offset)

		store = openFaulty(t, disk)
		if held := store.state(true).Holding(testSegment); held.Length != endOf(records[1]) {
			t.Fatalf("rot at %d leaves %+v", offset, held)
		}
		failed, err := store.verify(target, testSegment, onWire(records...).GetHeaders())
		if must(t, err); (len(failed) == 1) != (offset >= markSize) {
			t.Fatalf("rot at %d gives the verdicts %v", offset, failed)
		}
		must(t, store.rewrite(target, testSegment, onWire(records...)))
		if failed, err = store.verify(target, testSegment, onWire(records...).GetHeaders()); err != nil || len(failed) > 0 {
			t.Fatalf("rot at %d is still there after a rewrite: %v, %v", offset, failed, err)
		}
	}
}

func TestADamagedPieceFailsOnlyItsOwnReads(t *testing.T) {
	disk, record := faultfs.New(1, 1<<30), makeRecords(8192)[0]
	c := admitted(t, disk.Mount())
	must(t, c.Fill(t.Context(), testSegment, record))
	disk.Rot(segmentName(testSegment), markSize+record.Stripe.Layout().BlockOffset+5000)
	must(t, readBack(t, c, record, 0, 4096))
	wantError(t, readBack(t, c, record, 4096, 4097), ErrDamaged)
	must(t, readBack(t, c, record, 8192, 32768))
	if failures := inventory(t, c).ChecksumFailures; failures != 1 {
		t.Fatalf("%d checksum failures are reported, want 1", failures)
	}
}

func TestASegmentUnderAnotherNameFailsItsChecksums(t *testing.T) {
	disk, record, other := faultfs.New(1, 1<<30), makeRecords(64)[0], SegmentID{5, 2}
	dir := disk.Mount()
	c := admitted(t, dir)
	must(t, c.Fill(t.Context(), testSegment, record))
	must(t, c.Fill(t.Context(), other, record))
	must(t, dir.Rename(segmentName(other), segmentName(testSegment)))
	wantError(t, readBack(t, c, record, 0, 64), ErrDamaged)
}

func TestDamageThatHidesTheLengthIsOwnedUpTo(t *testing.T) {
	disk, records := faultfs.New(1, 1<<30), makeRecords(64, 64)
	must(t, admitted(t, disk.Mount()).Fill(t.Context(), testSegment, records...))
	disk.Rot(segmentName(testSegment), 9)
	disk.Rot(segmentName(testSegment), markSize+records[1].Stripe.Offset+9)
	for range 2 {
		if held := openFaulty(t, disk).state(true).Holding(testSegment); !held.Uncertain || held.Length != endOf(records[0]) {
			t.Fatalf("the shard reports %+v", held)
		}
	}
}

func TestSuperblockRot(t *testing.T) {
	disk := faultfs.New(1, 1<<30)
	admitted(t, disk.Mount())
	for _, name := range superblockNames {
		disk.Rot(name, 40)
		if state := openFaulty(t, disk).state(true); string(state.Manifest) != "first" {
			t.Fatalf("with %s damaged the state is %+v", name, state)
		}
	}
	for _, name := range superblockNames {
		disk.Rot(name, 40)
	}
	store := openFaulty(t, disk)
	if state := store.State(); !state.Damaged || state.Blank() || state.Problem == "" {
		t.Fatalf("with both copies damaged the state is %+v", state)
	}
	wantError(t, store.join(testShard), ErrNotBlank)
}

func TestSegmentsWithoutASuperblockAreNotBlank(t *testing.T) {
	disk := faultfs.New(1, 1<<30)
	dir := disk.Mount()
	must(t, admitted(t, dir).Fill(t.Context(), testSegment, makeRecords(64)...))
	must(t, errors.Join(dir.Remove(superblockNames[0]), dir.Remove(superblockNames[1])))
	wantError(t, openFaulty(t, disk).join(testShard), ErrNotBlank)
}

func TestAFullDiskStillReadsVotesAndDeletes(t *testing.T) {
	disk, records := faultfs.New(1, 2*superblockStep+40000), makeRecords(8192, 8192)
	c := admitted(t, disk.Mount())
	must(t, c.Append(t.Context(), testAuthority, testSegment, records[0]))
	wantError(t, c.Append(t.Context(), testAuthority, testSegment, records[1]), ErrDiskFull)
	if state := inventory(t, c); !state.Full || state.Failed || !strings.Contains(state.Problem, "full") {
		t.Fatalf("the state is %+v", state)
	}
	disk.SetLimit(0)
	c = serve(t, disk.Mount())
	must(t, readBack(t, c, records[0], 0, 32768))
	must(t, c.Commit(t.Context(), testAuthority, 2, []byte("second")))
	wantError(t, c.Append(t.Context(), testAuthority, testSegment, records[1]), ErrDiskFull)

	disk.SetLimit(2*superblockStep + 40000)
	must(t, c.Collect(t.Context(), 5, SegmentID{5, 2}, nil))
	if state := inventory(t, c); state.Full || state.Problem != "" {
		t.Fatalf("with room again the state is %+v", state)
	}
	must(t, c.Append(t.Context(), testAuthority, SegmentID{5, 2}, records[0]))
}

func TestAFailedSyncIsNeverRetried(t *testing.T) {
	disk, records := faultfs.New(1, 1<<30), makeRecords(64, 64)
	c := admitted(t, disk.Mount())
	must(t, c.Append(t.Context(), testAuthority, testSegment, records[0]))
	disk.FailNextSync()
	for range 2 {
		wantError(t, c.Append(t.Context(), testAuthority, testSegment, records[1]), ErrDiskFailed)
	}
	wantError(t, c.Commit(t.Context(), testAuthority, 2, nil), ErrDiskFailed)
	if state := inventory(t, c); !state.Failed || !strings.Contains(state.Problem, "input/output error") || state.UsedBytes != endOf(records[0]) {
		t.Fatalf("the state is %+v", state)
	}
	must(t, readBack(t, c, records[0], 0, 256))

	// A disk that fails again while the shard starts must not stop it from starting.
	disk.FailNextSync()
	c = serve(t, disk.Mount())
	must(t, readBack(t, c, records[0], 0, 256))
	must(t, c.Collect(t.Context(), 5, SegmentID{5, 2}, nil))
	if state := inventory(t, c); !state.Failed || state.UsedBytes != 0 {
		t.Fatalf("after a restart and a delete the state is %+v", state)
	}
}
