package shardserver

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/go-logr/logr"

	"github.com/ecvolume/ecvolume/internal/base/vfs/faultfs"
)

var (
	inodeFaults = map[string]faultfs.InodeFault{
		"open fails":   {Open: syscall.EIO},
		"reads fail":   {Read: syscall.EIO},
		"denied":       {Open: syscall.EACCES},
		"lookup fails": {Open: syscall.EBADMSG, Unlink: syscall.EBADMSG},
	}
	sectorFaults = map[string]faultfs.SectorFault{"remappable": faultfs.Remappable, "unwritable": faultfs.Unwritable}
)

func TestAnUnreadableInodeCostsOnlyItsSegment(t *testing.T) {
	records, other := makeRecords(64, 4160), SegmentID{5, 2}
	for name, fault := range inodeFaults {
		for _, restart := range []bool{false, true} {
			t.Run(fmt.Sprintf("%s/restart=%v", name, restart), func(t *testing.T) {
				disk := faultfs.New(1, 1<<30)
				c := admitted(t, disk.Mount())
				must(t, c.Fill(t.Context(), testSegment, records...))
				must(t, c.Fill(t.Context(), other, records[0]))
				if disk.BreakInode(segmentName(testSegment), fault); restart {
					c = serve(t, disk.Mount())
				}
				err := readBack(t, c, records[0], 0, 64)
				if denied := errors.Is(fault.Open, syscall.EACCES); err == nil || errors.Is(err, ErrMissing) || errors.Is(err, ErrDamaged) == denied {
					t.Fatalf("a read gives %v", err)
				}
				must(t, c.Append(t.Context(), testAuthority, other, records[1]))

				if restart || fault.Open != nil {
					wantHolding(t, inventory(t, c), 0, true)
					must(t, c.Fill(t.Context(), testSegment, records...))
				} else {
					wantError(t, verdicts(t, c, records)[1], ErrDamaged)
					must(t, c.Rewrite(t.Context(), testSegment, records...))
				}
				wantIntact(t, c, records)
				disk.CutPower()
				c = serve(t, disk.Mount())
				wantIntact(t, c, records)

				must(t, c.Collect(t.Context(), 5, SegmentID{5, 9}, nil))
				if state := inventory(t, c); state.Failed || len(state.Holdings) > 0 || fault.Unlink == nil && len(disk.Files()) != 2 {
					t.Fatalf("the state is %+v, with the files %v", state, disk.Files())
				}
				must(t, serve(t, disk.Mount()).Collect(t.Context(), 5, SegmentID{5, 9}, nil))
			})
		}
	}
}

func TestAFileThatCanBeOpenedAgainCountsAgain(t *testing.T) {
	disk, records := faultfs.New(1, 1<<30), makeRecords(64)
	must(t, admitted(t, disk.Mount()).Fill(t.Context(), testSegment, records...))
	disk.BreakInode(segmentName(testSegment), inodeFaults["denied"])
	c := serve(t, disk.Mount())
	disk.BreakInode(segmentName(testSegment), faultfs.InodeFault{})
	wantHolding(t, inventory(t, c), endOf(records[0]), false)

	// Nor does a start write over a file that only failed to read.
	disk.BreakInode(segmentName(testSegment), inodeFaults["reads fail"])
	wantHolding(t, inventory(t, serve(t, disk.Mount())), 0, true)
	disk.BreakInode(segmentName(testSegment), faultfs.InodeFault{})
	wantHolding(t, inventory(t, serve(t, disk.Mount())), endOf(records[0]), false)
}

func TestSomethingElseInPlaceOfAFile(t *testing.T) {
	for kind, put := range map[string]func(path string) error{
		"directory":    func(path string) error { return os.MkdirAll(filepath.Join(path, "inner"), 0o700) },
		"pipe":         func(path string) error { return syscall.Mkfifo(path, 0o600) },
		"looping link": func(path string) error { return os.Symlink(path, path) },
	} {
		t.Run(kind, func(t *testing.T) {
			records := makeRecords(64, 64)
			s := newRealShard(t, t.TempDir(), records...)
			for _, path := range []string{s.segment(), filepath.Join(s.path, superblockNames[0])} {
				must(t, errors.Join(os.Remove(path), put(path)))
			}
			s.restart()
			wantHolding(t, inventory(t, s.Client), 0, true)
			wantError(t, readBack(t, s.Client, records[0], 0, 64), ErrDamaged)
			must(t, s.Fill(t.Context(), testSegment, records...))
			must(t, os.Remove(filepath.Join(s.path, superblockNames[1])))
			s.restart()
			wantIntact(t, s.Client, records)
			// The first release looks for no other name.
			if info, err := os.Stat(s.segment()); err != nil || !info.Mode().IsRegular() {
				t.Fatalf("the segment is %v, %v", info, err)
			}
		})
	}
}

func TestAnUnreadableSuperblockCopyIsReplaced(t *testing.T) {
	faults := map[string]func(*faultfs.Disk, string){}
	for name, fault := range inodeFaults {
		faults[name] = func(disk *faultfs.Disk, file string) { disk.BreakInode(file, fault) }
	}
	for name, fault := range sectorFaults {
		faults[name] = func(disk *faultfs.Disk, file string) { disk.BreakSector(file, 0, fault) }
	}
	for name, fault := range faults {
		t.Run(name, func(t *testing.T) {
			disk := faultfs.New(1, 1<<30)
			c := admitted(t, disk.Mount())
			fault(disk, superblockNames[0])
			must(t, c.Commit(t.Context(), testAuthority, 2, []byte("second")))
			verdicts(t, c, nil)
			fault(disk, superblockNames[1])
			disk.CutPower()
			if state := inventory(t, serve(t, disk.Mount())); state.Failed || string(state.Manifest) != "second" {
				t.Fatalf("the state is %+v", state)
			}
		})
	}
}

func TestAShardThatMayReadNeitherSuperblockDoesNotStart(t *testing.T) {
	disk := faultfs.New(1, 1<<30)
	admitted(t, disk.Mount())
	for _, name := range superblockNames {
		disk.BreakInode(name, inodeFaults["denied"])
	}
	_, err := OpenDir(disk.Mount(), logr.Discard())
	wantError(t, err, os.ErrPermission)
}

// smallRecords fill four pages, a dozen to each.
func smallRecords() []Record {
	sizes := make([]int, 48)
	for i := range sizes {
		sizes[i] = 64
	}
	return makeRecords(sizes...)
}

// mendAll does what a repair and a scrub would, and returns how many records they sent.
func mendAll(store *Store, records []Record) (sent int, err error) {
	failed, err := store.verify(testCaller, testSegment, onWire(records...).GetHeaders())
	for i, r := range records {
		if reason, bad := failed[uint32(i)]; bad && err == nil {
			mend := store.rewrite
			if errors.Is(errorOf(reason), ErrMissing) {
				mend = store.fill
			}
			sent, err = sent+1, mend(testCaller, testSegment, onWire(r))
		}
	}
	return sent, err
}

func TestABadSectorIsMendedWhateverSharesIt(t *testing.T) {
	records := smallRecords()
	for name, fault := range sectorFaults {
		for page := range int64(4) {
			for _, restart := range []bool{false, true} {
				t.Run(fmt.Sprintf("%s/page %d/restart=%v", name, page, restart), func(t *testing.T) {
					disk := faultfs.New(1, 1<<30)
					store := openFaulty(t, disk)
					must(t, errors.Join(store.join(testShard), store.fill(testCaller, testSegment, onWire(records...))))
					if disk.BreakSector(segmentName(testSegment), page*4096, fault); restart {
						store = openFaulty(t, disk)
					}
					sent, err := mendAll(store, records)
					if lengthHidden := restart && page == 0; err != nil || sent < 8 || sent > 14 && !lengthHidden {
						t.Fatalf("%d records were sent: %v", sent, err)
					}
					disk.CutPower()
					wantIntact(t, serve(t, disk.Mount()), records)
					if files := disk.Files(); len(files) != 3 {
						t.Fatalf("a scrub leaves the files %v", files)
					}
				})
			}
		}
	}
}

func TestAnAppendGetsPastABadSector(t *testing.T) {
	records := smallRecords()
	for _, offset := range []int64{0, endOf(records[40])} {
		disk := faultfs.New(1, 1<<30)
		c := admitted(t, disk.Mount())
		must(t, c.Append(t.Context(), testAuthority, testSegment, records[:41]...))
		disk.BreakSector(segmentName(testSegment), offset, faultfs.Unwritable)
		must(t, c.Append(t.Context(), testAuthority, testSegment, records[41:]...))
		wantHolding(t, inventory(t, c), endOf(records[47]), false)
		wantIntact(t, c, records[41:])
		wantIntact(t, c, records[14:30])
	}
}

func TestMendingDestroysNothingWheneverThePowerGoes(t *testing.T) {
	records := smallRecords()[:26]
	for page := range int64(2) {
		everyPowerCut(t, func(disk *faultfs.Disk, store *Store) func() error {
			must(t, store.fill(testCaller, testSegment, onWire(records...)))
			disk.BreakSector(segmentName(testSegment), page*4096, faultfs.Unwritable)
			return func() error { _, err := mendAll(store, records); return err }
		}, func(store *Store) {
			reader, err := store.newReader(testCaller)
			must(t, err)
			defer reader.close()
			for _, r := range records {
				if (markSize+r.Stripe.Offset)/4096 != page && (markSize+endOf(r))/4096 != page {
					must(t, reader.read(testSegment, r.Stripe.Layout(), 0, make([]byte, len(r.Block))))
				}
			}
			_, err = mendAll(store, records)
			must(t, err)
			if sent, err := mendAll(store, records); sent > 0 || err != nil {
				t.Fatalf("%d records are still bad: %v", sent, err)
			}
		})
	}
}

func TestAnUnreadableFileIsKeptWhileItMayHoldMore(t *testing.T) {
	disk, records := faultfs.New(1, 1<<30), makeRecords(64, 64)
	must(t, admitted(t, disk.Mount()).Fill(t.Context(), testSegment, records...))
	disk.BreakInode(segmentName(testSegment), inodeFaults["open fails"])
	c, aside := serve(t, disk.Mount()), segmentName(testSegment)+asideSuffix
	must(t, c.Fill(t.Context(), testSegment, records[0]))
	disk.BreakInode(aside, faultfs.InodeFault{})
	wantIntact(t, c, records[:1])
	if disk.Files()[aside] != markSize+endOf(records[1]) {
		t.Fatalf("the files are %v", disk.Files())
	}
}

func TestMendingWithoutRoomForACopyHarmsNothing(t *testing.T) {
	disk, records := faultfs.New(1, 2*superblockStep+20000), smallRecords()
	c := admitted(t, disk.Mount())
	must(t, c.Fill(t.Context(), testSegment, records...))
	disk.BreakSector(segmentName(testSegment), 4096, faultfs.Unwritable)
	err := c.Rewrite(t.Context(), testSegment, records[15])
	if state := inventory(t, c); !errors.Is(err, ErrDiskFull) || !strings.Contains(err.Error(), "a copy of") || state.Full || state.Failed {
		t.Fatalf("got %v, and the state %+v", err, state)
	}
}

func TestVerifyReadsBeneathTheCache(t *testing.T) {
	disk, records := faultfs.New(1, 1<<30), makeRecords(64, 64, 64)
	c := admitted(t, disk.Mount())
	must(t, c.Fill(t.Context(), testSegment, records...))
	wantFoundBeneathTheCache(t, c, records, disk.RotBeneathCache)
}

// wantFoundBeneathTheCache rots one place at a time, since mending one has the kernel write its neighbours again.
func wantFoundBeneathTheCache(t *testing.T, c Client, records []Record, rot func(name string, offset int64)) {
	t.Helper()
	for i, place := range []struct {
		what, file string
		offset     int64
		inRecord   bool
	}{
		{"a superblock", superblockNames[0], 40, false},
		{"the mark", segmentName(testSegment), 9, false},
		{"a header", segmentName(testSegment), markSize + records[1].Stripe.Offset + 9, true},
		{"a block", segmentName(testSegment), markSize + endOf(records[1]) - 9, true},
	} {
		rot(place.file, place.offset)
		must(t, readBack(t, c, records[1], 0, len(records[1].Block)))
		verdicts(t, c, nil)
		if found := verdicts(t, c, records); place.inRecord {
			wantError(t, found[1], ErrDamaged)
			must(t, errors.Join(found[0], found[2], c.Rewrite(t.Context(), testSegment, records[1])))
		}
		verdicts(t, c, nil)
		wantIntact(t, c, records)
		if failures := inventory(t, c).ChecksumFailures; failures != uint64(i+1) {
			t.Fatalf("with %s rotten, %d faults were found in all, want %d", place.what, failures, i+1)
		}
	}
}

// A write that covers a whole bad page is taken, and fails only in its sync.
func TestABadSectorWithinALargeBlockDoesNotFailTheDisk(t *testing.T) {
	disk, records := faultfs.New(1, 1<<30), makeRecords(64, 8192, 64)
	c := admitted(t, disk.Mount())
	must(t, c.Fill(t.Context(), testSegment, records...))
	disk.BreakSector(segmentName(testSegment), 16384, faultfs.Unwritable)
	wantError(t, verdicts(t, c, records)[1], ErrDamaged)
	must(t, c.Rewrite(t.Context(), testSegment, records[1]))
	wantHolding(t, inventory(t, c), endOf(records[2]), false)
	wantIntact(t, c, records)
}
