package simulation

import (
	"maps"
	"slices"
	"strings"
	"syscall"
	"testing/synctest"
	"time"

	"github.com/go-logr/logr"

	"github.com/ecvolume/ecvolume/internal/base/vfs/faultfs"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/test/testbed"
)

// This file holds the events that change a shard's files behind its back.

func pick[T any](w *world, choices ...T) T { return choices[w.random.IntN(len(choices))] }

// damage does something to a few files of one shard, if the promises allow for losing it.
func (w *world) damage(names func(index int) []string, do func(index int, m *testbed.Machine, name string, size int64)) {
	i, m := w.anyShard()
	if candidates := names(i); len(candidates) > 0 && w.mayLose(i) {
		stopped := w.random.IntN(3) == 0 && m.Running()
		if stopped {
			w.say("shard %d is stopped for a moment", i)
			m.Kill()
		}
		for range 1 + w.random.IntN(pick(w, 2, 8)) {
			name := pick(w, candidates...)
			do(i, m, name, m.Disk.Files()[name])
		}
		if w.taint(m, false); stopped {
			_ = m.Start() // a power cut may be due
		}
	}
}

func (w *world) allFiles(index int) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(w.shards[index].Disk.Files())), isStray)
}

func (w *world) segmentFiles(index int) []string {
	return slices.DeleteFunc(w.shards[index].Segments(), isStray)
}

// closedFiles are those whose length the shard's own manifest gives. What they lose cannot go unnoticed.
func (w *world) closedFiles(index int) (names []string) {
	if manifest, ok := w.manifestOf(index); ok {
		if manifest.WriteSet != nil {
			manifest.Segments = manifest.Segments[:len(manifest.Segments)-1]
		}
		for _, segment := range manifest.Segments {
			names = append(names, fileOf(segment))
		}
	}
	return names
}

func fileOf(segment shardset.Segment) string { return segment.ID.String() + ".segment" }

func (w *world) manifestOf(index int) (shardset.Manifest, bool) {
	alone := make([]*testbed.Machine, w.n)
	alone[index] = w.shards[index]
	_, view, err := w.network.Dial(alone, nil).Identify(w.t.Context(), logr.Discard())
	if err != nil {
		return shardset.Manifest{}, false
	}
	manifest, err := view.Manifest(shardset.MaskOf(index))
	return manifest, err == nil
}

// anyOffset aims at the start of a file as often as at the rest, since marks, headers and superblocks are small.
func (w *world) anyOffset(size int64) int64 {
	return w.random.Int64N(pick(w, min(100, size), size) + 1)
}

func (w *world) rot() {
	w.damage(w.allFiles, func(i int, m *testbed.Machine, name string, size int64) {
		offset := w.anyOffset(size)
		w.say("shard %d rots in %s at %d", i, name, offset)
		m.Disk.Rot(name, offset)
	})
}

func (w *world) shortenFiles() {
	w.damage(w.segmentFiles, func(i int, m *testbed.Machine, name string, size int64) {
		left := w.anyOffset(size)
		w.say("shard %d's %s is cut from %d to %d", i, name, size, left)
		m.Disk.Shorten(name, left)
	})
}

func (w *world) breakSectors() {
	w.damage(w.segmentFiles, func(i int, m *testbed.Machine, name string, size int64) {
		if size > 0 {
			offset, fault := w.anyOffset(size-1), pick(w, faultfs.Remappable, faultfs.Unwritable)
			w.say("shard %d gets a bad sector of kind %d in %s at %d", i, fault, name, offset)
			m.Disk.BreakSector(name, offset, fault)
			w.makeRoomForACopy(m)
		}
	})
}

func (w *world) breakInodes() {
	w.damage(w.segmentFiles, func(i int, m *testbed.Machine, name string, _ int64) {
		fault := pick(w, faultfs.InodeFault{Open: syscall.EIO}, faultfs.InodeFault{Read: syscall.EIO})
		w.say("shard %d's %s fails: %+v", i, name, fault)
		m.Disk.BreakInode(name, fault)
		w.makeRoomForACopy(m)
	})
}

func (w *world) makeRoomForACopy(m *testbed.Machine) {
	w.setAside[m] += 2 * int64(scale) / int64(w.k)
	m.Disk.SetLimit(w.diskSize + w.setAside[m])
}

func (w *world) loseClosedFiles() {
	w.damage(w.closedFiles, func(i int, _ *testbed.Machine, name string, _ int64) { w.loseEnd(i, name) })
}

// loseEnd leaves a file as it was some time ago.
func (w *world) loseEnd(index int, name string) {
	switch m := w.shards[index]; w.random.IntN(4) {
	case 0:
		w.say("shard %d's mark rolls back in %s", index, name)
		m.RollBackMark(name, w.subSymbols)
	case 1:
		for range pick(w, 1, 1, 2, 5) {
			w.say("shard %d loses the last stripe of %s, and its mark rolls back", index, name)
			m.Disk.Shorten(name, m.RollBackMark(name, w.subSymbols))
		}
	default:
		w.say("shard %d's %s vanishes", index, name)
		m.Disk.Vanish(name)
	}
}

// loseTail takes the end of the tail from some shards, which then look as if they never got it. Until the tail is settled,
// only the shards in sight can tell otherwise. So other faults wait, and no request for a promise or a state is lost.
func (w *world) loseTail() {
	w.say("every client crashes")
	w.crashClients()
	time.Sleep(longestDelay + time.Second)
	synctest.Wait()
	w.withdrawFuses()
	w.heal()
	var losers shardset.Mask
	for range 1 + w.random.IntN(w.n-w.k) {
		i, m := w.anyShard()
		if manifest, ok := w.manifestOf(i); ok && manifest.WriteSet != nil && w.withinPromises(i) {
			w.loseEnd(i, fileOf(*manifest.Tail()))
			if w.taint(m, false); w.random.IntN(4) != 0 {
				_ = m.Start() // it has no fault to fail on
			}
			losers |= shardset.MaskOf(i)
		}
	}
	if losers == 0 {
		return
	}
	if i, m := w.anyShard(); !losers.Has(i) && w.random.IntN(2) == 0 && w.withinPromises(i) {
		w.say("shard %d is killed", i)
		m.Kill()
	}

	mute := shardset.Mask(pick(w, 0, w.random.Uint32(), 1<<w.n-1)) % (1 << w.n)
	w.say("shards %v do nothing but promise", mute.Indexes())
	w.locked(func() {
		w.inSight = true
		for i := range mute.Each() {
			w.onlyPromise[w.shards[i]] = true
		}
	})
	pick(w, w.startWriter, w.startWriter, w.startReader, w.startRepair)()
	time.Sleep(between(w.random, 100*time.Millisecond, 40*time.Second))
	w.locked(func() { clear(w.onlyPromise) })
	time.Sleep(between(w.random, 10*time.Millisecond, time.Second))
	synctest.Wait()
	w.heal()
	w.settleEverywhere()
	w.locked(func() { w.inSight = false })
}

// settleEverywhere gives every shard a manifest that lists the end of what is now the tail.
func (w *world) settleEverywhere() {
	retry := shardset.Retry{Patience: patience}
	err := retry.Do(w.t.Context(), func() error {
		g, view, err := w.network.Dial(w.shards, nil).Identify(w.t.Context(), logr.Discard())
		if err == nil {
			_, err = g.Admit(w.t.Context(), view, 0, shardset.Quorum{Size: w.k, Purpose: "settling"})
		}
		return err
	})
	if w.say("the tail is settled"); err != nil {
		w.fail("the tail cannot be settled: %v", err)
	}
}

// strays are files that someone else has left in a shard's directory. Most look a little like the shard's own.
var strays = []string{
	"lost+found", ".nfs0001", "superblock.2", "superblock.0.bak", "notes.tmp", "a b\n.segment.old", "1-1.segment",
	"000000000000000G-0000000000000001.segment", "0000000000000001-0000000000000001.segment~",
}

const hog = "core.1234"

func isStray(name string) bool { return name == hog || slices.Contains(strays, name) }

func (w *world) leaveStray() {
	i, m := w.anyShard()
	// A directory with something like a segment and no superblock is rightly not blank.
	if name := pick(w, strays...); !strings.HasSuffix(name, ".segment") || w.survey().Shards[i].Incarnation != 0 {
		w.say("shard %d finds a file %q", i, name)
		m.Disk.Plant(name, 0)
		w.strays[m] = append(w.strays[m], name)
	}
}

func (w *world) checkStrays() {
	for m, names := range w.strays {
		for _, name := range names {
			if _, ok := m.Disk.Files()[name]; !ok {
				w.fail("%s removed %q, which is not its own", m.Address, name)
			}
		}
	}
}

// fillDisks has another file take almost all the room on one disk, or on all of them.
func (w *world) fillDisks() {
	some := shardset.MaskOf(w.random.IntN(w.n))
	if w.random.IntN(4) == 0 {
		some = 1<<w.n - 1
	}
	w.say("another file fills the disks of shards %v", some.Indexes())
	for i := range some.Each() {
		disk, free := w.shards[i].Disk, w.diskSize+w.setAside[w.shards[i]]-w.random.Int64N(16<<10)
		disk.Vanish(hog)
		for _, size := range disk.Files() {
			free -= size
		}
		disk.Plant(hog, max(0, free))
	}
}
