package shardserver

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/ecvolume/ecvolume/internal/base/vfs"
	"github.com/ecvolume/ecvolume/internal/base/vfs/faultfs"
)

func wantHolding(t testing.TB, state State, length int64, uncertain bool) {
	t.Helper()
	if held := state.Holding(testSegment); held.Length != length || held.Uncertain != uncertain || state.Failed || state.Damaged {
		t.Fatalf("the shard holds %+v (problem: %q); want %d bytes, uncertain: %v", held, state.Problem, length, uncertain)
	}
}

func stripesOf(records []Record) (stripes []Stripe) {
	for _, r := range records {
		stripes = append(stripes, r.Stripe)
	}
	return stripes
}

func verdicts(t testing.TB, c Client, records []Record) []error {
	t.Helper()
	found, err := c.Verify(t.Context(), testSegment, stripesOf(records))
	must(t, err)
	return found
}

func wantIntact(t testing.TB, c Client, records []Record) {
	t.Helper()
	must(t, errors.Join(verdicts(t, c, records)...))
	for _, r := range records {
		must(t, readBack(t, c, r, 0, len(r.Block)))
	}
}

// A realShard is a shard on the real file system, whose files a test changes behind its back.
type realShard struct {
	Client
	t    *testing.T
	path string
	dir  vfs.Dir
}

func newRealShard(t *testing.T, path string, records ...Record) *realShard {
	s := &realShard{t: t, path: path, dir: realDir(t, path)}
	s.Client = admitted(t, s.dir)
	must(t, s.Append(t.Context(), testAuthority, testSegment, records...))
	return s
}

func (s *realShard) segment() string { return filepath.Join(s.path, segmentName(testSegment)) }

func (s *realShard) restart() {
	must(s.t, s.dir.Close())
	s.dir = realDir(s.t, s.path)
	s.Client = serve(s.t, s.dir)
}

func TestWhateverMeetsALostFileFirstOwnsUpToIt(t *testing.T) {
	records := makeRecords(64, 4160, 128, 64)
	stored, next := records[:3], records[3]
	older := newRealShard(t, t.TempDir(), records[0]).segment()
	for loss, test := range map[string]struct {
		cause func(path string) error
		left  int64
	}{
		"deleted":            {os.Remove, 0},
		"emptied":            {func(path string) error { return os.Truncate(path, 0) }, 0},
		"cut in a record":    {func(path string) error { return os.Truncate(path, markSize+endOf(records[1])-1) }, endOf(records[0])},
		"cut after a record": {func(path string) error { return os.Truncate(path, markSize+endOf(records[1])) }, endOf(records[1])},
		"an older copy": {func(path string) error {
			contents, err := os.ReadFile(older)
			return errors.Join(err, os.WriteFile(path, contents, 0o600))
		}, endOf(records[0])},
	} {
		for request, meet := range map[string]func(*testing.T, Client){
			"inventory": func(t *testing.T, c Client) { wantHolding(t, inventory(t, c), test.left, true) },
			"promise": func(t *testing.T, c Client) {
				state, err := c.Promise(t.Context(), Authority{Ballot{Epoch: 6}, testAuthority.Roster})
				must(t, err)
				wantHolding(t, state, test.left, true)
			},
			"verify": func(t *testing.T, c Client) { wantError(t, verdicts(t, c, stored)[2], ErrMissing) },
			"read":   func(t *testing.T, c Client) { wantError(t, readBack(t, c, stored[2], 0, 64), ErrMissing) },
			"append": func(t *testing.T, c Client) {
				for _, r := range []Record{next, stored[2], stored[0]} {
					wantError(t, c.Append(t.Context(), testAuthority, testSegment, r), ErrMissing)
				}
			},
		} {
			t.Run(loss+"/"+request, func(t *testing.T) {
				s := newRealShard(t, t.TempDir(), stored...)
				must(t, test.cause(s.segment()))
				meet(t, s.Client)
				s.restart()
				wantHolding(t, inventory(t, s.Client), test.left, true)
				must(t, s.Fill(t.Context(), testSegment, stored...))
				wantIntact(t, s.Client, stored)
			})
		}
	}
}

func TestAFileCutShortWhileStoppedIsUncertainAndReadAsFarAsItGoes(t *testing.T) {
	records := makeRecords(64, 8192)
	s := newRealShard(t, t.TempDir(), records...)
	must(t, os.Truncate(s.segment(), markSize+endOf(records[1])-1))
	s.restart()
	wantHolding(t, inventory(t, s.Client), endOf(records[0]), true)
	must(t, readBack(t, s.Client, records[1], 0, 3*8192))
	wantError(t, readBack(t, s.Client, records[1], 0, 4*8192), ErrMissing)
}

func TestAFileThatIsPutBackCountsAgain(t *testing.T) {
	records := makeRecords(64, 64)
	s := newRealShard(t, t.TempDir(), records...)
	must(t, os.Rename(s.segment(), s.segment()+".away"))
	wantHolding(t, inventory(t, s.Client), 0, true)
	must(t, os.Rename(s.segment()+".away", s.segment()))
	wantHolding(t, inventory(t, s.Client), endOf(records[1]), false)
}

// Once its loss was reported, a file is uncertain through any power cut, also while a repair refills it.
func TestALossIsRememberedThroughAPowerCut(t *testing.T) {
	records := makeRecords(64, 128)
	everyPowerCut(t, func(disk *faultfs.Disk, store *Store) func() error {
		must(t, store.fill(testCaller, testSegment, onWire(records...)))
		must(t, errors.Join(store.dir.Remove(segmentName(testSegment)), store.dir.Sync(), store.audit()))
		return func() error { return store.fill(testCaller, testSegment, onWire(records[0])) }
	}, func(store *Store) {
		// Only a mark that is torn over a whole record hides it, and by then a repair has closed the log.
		if held := store.state(true).Holding(testSegment); !held.Uncertain && held.Length != endOf(records[0]) {
			t.Fatalf("the shard holds %+v", held)
		}
	})
}

// everyPowerCut cuts the power at each step of the work that prepare returns, and checks the shard that then starts.
func everyPowerCut(t *testing.T, prepare func(*faultfs.Disk, *Store) func() error, check func(*Store)) {
	t.Helper()
	for cut, finished := 1, false; !finished; cut++ {
		if cut > 100 {
			t.Fatal("the work fails with the power on")
		}
		for seed := range uint64(8) {
			disk := faultfs.New(seed, 1<<30)
			store := openFaulty(t, disk)
			must(t, errors.Join(store.join(testShard), store.admit(testCaller, testAuthority, 1, []byte("first"))))
			work := prepare(disk, store)
			disk.CutPowerAfter(cut)
			err := work()
			_, stopped := store.dir.Free()
			finished = err == nil && stopped == nil
			disk.CutPower()
			check(openFaulty(t, disk))
		}
	}
}

func rollMarkBack(t *testing.T, dir vfs.Dir, length int64) {
	t.Helper()
	file, err := openSegment(dir.Update, segmentName(testSegment), testShard, testSegment)
	must(t, err)
	defer file.release()
	must(t, file.writeMark(Holding{Segment: testSegment, Length: length}))
}

func TestWholeRecordsBeyondAMarkAreKept(t *testing.T) {
	disk, records := faultfs.New(1, 1<<30), makeRecords(64, 0, 4160, 128)
	must(t, admitted(t, disk.Mount()).Fill(t.Context(), testSegment, records...))
	rollMarkBack(t, disk.Mount(), endOf(records[0]))
	disk.Rot(segmentName(testSegment), markSize+endOf(records[3])-9)
	c := serve(t, disk.Mount())
	wantHolding(t, inventory(t, c), endOf(records[2]), false)
	if size := disk.Files()[segmentName(testSegment)]; size != markSize+endOf(records[2]) {
		t.Fatalf("the torn record was left in a file of %d bytes", size)
	}
	wantIntact(t, c, records[:3])
	if failures := inventory(t, c).ChecksumFailures; failures != 0 {
		t.Fatal("the mark was left behind")
	}
}

func TestWhatCannotBeReadBeyondAMarkIsNotCutOff(t *testing.T) {
	disk, records := faultfs.New(1, 1<<30), makeRecords(4096, 4096, 4096)
	must(t, admitted(t, disk.Mount()).Fill(t.Context(), testSegment, records...))
	rollMarkBack(t, disk.Mount(), endOf(records[0]))
	disk.BreakSector(segmentName(testSegment), endOf(records[0])+8192, faultfs.Unwritable)
	c := serve(t, disk.Mount())
	wantHolding(t, inventory(t, c), endOf(records[0]), true)
	must(t, readBack(t, c, records[2], 0, 4*4096))
}

func TestARecordThatOnlyTheCacheHasIsNotKept(t *testing.T) {
	disk, records := faultfs.New(1, 1<<30), makeRecords(64, 64)
	c := admitted(t, disk.Mount())
	must(t, c.Fill(t.Context(), testSegment, records[0]))
	disk.FailNextSync()
	wantError(t, c.Fill(t.Context(), testSegment, records[1]), ErrDiskFailed)
	wantHolding(t, inventory(t, serve(t, disk.Mount())), endOf(records[0]), false)
}

// A start syncs no segment, so it may report a mark that a power cut then takes back.
func TestWhatARestartedShardReportsSurvivesAPowerCut(t *testing.T) {
	records := makeRecords(64, 64)
	for seed := range uint64(20) {
		disk := faultfs.New(seed, 1<<30)
		must(t, admitted(t, disk.Mount()).Fill(t.Context(), testSegment, records...))
		dir := disk.Mount()
		rollMarkBack(t, dir, endOf(records[0]))
		file, err := openSegment(dir.Update, segmentName(testSegment), testShard, testSegment)
		must(t, err)
		must(t, file.write(encodeMark(file.place, Holding{Length: endOf(records[1])}), markOffset))
		wantHolding(t, openFaulty(t, disk).state(true), endOf(records[1]), false)
		disk.CutPower()
		wantHolding(t, openFaulty(t, disk).state(true), endOf(records[1]), false)
	}
}

func TestARunningShardRestoresItsSuperblock(t *testing.T) {
	records := makeRecords(64)
	s := newRealShard(t, t.TempDir(), records...)
	must(t, os.Remove(filepath.Join(s.path, superblockNames[0])))
	must(t, os.Truncate(filepath.Join(s.path, superblockNames[1]), 10))
	wantHolding(t, inventory(t, s.Client), endOf(records[0]), false)
	s.restart()
	if state := inventory(t, s.Client); !bytes.Equal(state.Manifest, []byte("first")) || state.Promised.Ballot != testAuthority.Ballot {
		t.Fatalf("the state is %+v", state)
	}
}

func TestAShardWhoseDirectoryIsDeletedIsDamaged(t *testing.T) {
	s := newRealShard(t, filepath.Join(t.TempDir(), "shard"), makeRecords(64)...)
	must(t, os.RemoveAll(s.path))
	if state := inventory(t, s.Client); !state.Damaged || state.Admitted || state.Blank() || state.UsedBytes != 0 {
		t.Fatalf("the state is %+v", state)
	}
	wantError(t, s.Append(t.Context(), testAuthority, testSegment), ErrDiskFailed)
	wantError(t, s.Join(t.Context()), ErrNotBlank)
}
