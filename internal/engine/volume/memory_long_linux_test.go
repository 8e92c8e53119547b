//go:build soak

package volume

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ecvolume/ecvolume/internal/engine/catalog"
	"github.com/ecvolume/ecvolume/internal/engine/ledger"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// The real program copies a snapshot of real pages. Around them is the map of a full 16 TiB, with all of its files.
func TestLongBackupRestoreAndCloneStayUnder256MiB(t *testing.T) {
	const (
		group, dense = 16 << 30, 384 << 20
		lastGroup    = shardset.MaxCapacity - group
		// An early checkpoint ends a segment of writes in order after this much.
		segmentBytes = 256 << 20
	)
	program, url := filepath.Join(t.TempDir(), "ecvolume"), "file://"+t.TempDir()
	if output, err := exec.CommandContext(t.Context(), "go", "build", "-o", program, "../../../cmd/ecvolume").CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	newVolume := func() (*shardset.Set, string) {
		set, addresses := startShardsAt(t, t.TempDir(), shardset.MaxCapacity)
		return set, strings.Join(addresses, ",")
	}
	openFrom := func(set *shardset.Set, options Options) *Volume {
		v, err := open(t.Context(), set, options)
		must(t, err)
		t.Cleanup(func() { crash(v) })
		if v.writer != nil {
			v.background.Go(v.writer.buffer.storeBatches)
		}
		return v
	}
	data := noise(1, dense)
	wantCopy := func(set *shardset.Set) {
		v := openFrom(set, Options{ReadOnly: true})
		wantContents(t, v, data, lastGroup)
		crash(v)
	}

	sourceSet, source := newVolume()
	v := openFrom(sourceSet, Options{})
	store(t, v, data, 0)
	store(t, v, data, lastGroup)
	for offset := int64(group); offset < lastGroup; offset += group {
		must(t, v.Write(t.Context(), data[:pageSize], offset))
	}
	snapshot, err := v.CreateSnapshot(t.Context(), "s")
	must(t, err)
	fillWithFiles(t, v.writer, func() {
		fillSegments(t, v.writer, catalog.MaxPages, ledger.LeafPages/2, segmentBytes)
		fillSegments(t, v.writer, 128<<30/pageSize, 1, segmentBytes)
	})
	t.Logf("the whole map takes %d MiB", v.writer.log.catalog.Memory()>>20)
	crash(v)
	wantSmall(t, "a backup", program, "backup", "--shards", source, "--snapshot", "s", "--to", url)

	cloneSet, clone := newVolume()
	wantSmall(t, "a clone", program, "clone", "--from-shards", source, "--snapshot", "s", "--shards", clone)
	wantCopy(cloneSet)

	freshSet, fresh := newVolume()
	wantSmall(t, "a restore", program, "restore", "--shards", fresh, "--snapshot", "s", "--from", url)
	wantCopy(freshSet)

	resumedSet, resumed := newVolume()
	v = openFrom(resumedSet, Options{CopyOf: snapshot.ID})
	must(t, v.BeginCopy(t.Context()))
	fillWithFiles(t, v.writer, func() {
		fillSegments(t, v.writer, lastGroup/pageSize, ledger.LeafPages/2, segmentBytes)
		fillSegments(t, v.writer, 128<<30/pageSize, 1, segmentBytes)
	})
	must(t, v.NoteCopied(t.Context(), lastGroup))
	before := v.Stats().LiveBytes
	crash(v)
	wantSmall(t, "the end of a restore", program, "restore", "--shards", resumed, "--snapshot", "s", "--from", url)
	wantCopy(resumedSet)
	if after := openFrom(resumedSet, Options{ReadOnly: true}).Stats().LiveBytes; after != before+dense {
		t.Errorf("the restore has %d bytes, want %d", after, before+dense)
	}
}

// fillWithFiles gives the shards a file for each segment that fill makes up, and checkpoints the map.
func fillWithFiles(t *testing.T, w *writer, fill func()) {
	first := w.log.endSegment()
	fill()
	d := w.log.draftData(nil, make([]byte, pageSize))
	must(t, d.encode())
	defer d.release()
	d.stripe.Descriptor = make([]byte, 64)
	var appends errgroup.Group
	appends.SetLimit(16)
	for number := first; number < w.log.nextNumber; number++ {
		appends.Go(func() error {
			id, all := shardserver.SegmentID{Epoch: w.lease.epoch, Number: number}, w.group.All()
			results := w.group.Each(t.Context(), all, nil, shardset.Deadline{Limit: time.Minute}, func(ctx context.Context, i int, c shardserver.Client) error {
				return c.Append(ctx, w.log.writeSet.authority, id, shardserver.Record{Stripe: d.stripe, Block: d.blocks[i]})
			})
			if results.OK() != all {
				return fmt.Errorf("segment %d: %v", number, results)
			}
			return nil
		})
	}
	must(t, appends.Wait())
	must(t, w.maintainer.renewCheckpoint())
}

// wantSmall reads the peak while the process runs: what wait4 says of it includes this one's.
func wantSmall(t *testing.T, what, program string, args ...string) {
	t.Helper()
	var output bytes.Buffer
	cmd, start := exec.CommandContext(t.Context(), program, append(args, "--insecure")...), time.Now()
	cmd.Stdout, cmd.Stderr = &output, &output
	must(t, cmd.Start())
	peak, pattern := 0, regexp.MustCompile(`VmHWM:\s*(\d+)`)
	for finished, wait := inBackground(cmd.Wait); ; time.Sleep(5 * time.Millisecond) {
		if finished() {
			if err := wait(); err != nil {
				t.Fatalf("%s: %v: %s", what, err, &output)
			}
			break
		}
		status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", cmd.Process.Pid))
		if found := pattern.FindSubmatch(status); found != nil {
			peak, _ = strconv.Atoi(string(found[1]))
		}
	}
	if t.Logf("%s takes %d MiB, and %v", what, peak>>10, time.Since(start).Round(time.Second)); peak == 0 || peak >= 256<<10 {
		t.Fail()
	}
}
