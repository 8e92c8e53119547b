package process

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"testing"
	"time"

	"github.com/go-logr/logr"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
	"github.com/ecvolume/ecvolume/test/trial"
)

var allSix = []int{0, 1, 2, 3, 4, 5}

func TestTheFirstReleaseMixesWithTodaysInBothRoles(t *testing.T) {
	t.Parallel()
	v := startShards(t, 6, mutualTLS)
	old, today := version{v, firstRelease(t)}, version{v, ecvolume}
	v.roll(old.program, allSix...)
	old.run("format", "--k", "4", "--capacity", "2Mi").succeeds()
	data := make([]byte, 2*mebibyte)

	for _, stage := range []struct {
		name    string
		program string
		rolled  []int
	}{
		{"old shards", old.program, nil},
		{"mixed shards", today.program, []int{0, 1, 2}},
		{"new shards", today.program, []int{3, 4, 5}},
		{"shards that were rolled back", old.program, allSix},
	} {
		v.roll(stage.program, stage.rolled...)
		// Each reads, repairs and scrubs what the other wrote. Shards 1 and 4 differ while the shards are mixed.
		for _, turn := range []struct {
			writer, other version
			lost, rotten  int
		}{{old, today, 4, 1}, {today, old, 1, 4}} {
			t.Logf("%s writes to %s", turn.writer.program, stage.name)
			turn.writer.overwrite(data, len(data))
			turn.other.expectContent(data)

			v.replace(v.shards[turn.lost].Path, turn.lost)
			turn.other.run("repair", "--index", strconv.Itoa(turn.lost)).succeeds()
			v.rot(turn.rotten)
			if s := turn.other.summary("scrub"); s.DamagedBlocks == 0 || s.MendedBlocks != s.DamagedBlocks {
				t.Errorf("the scrub reports %+v", s)
			}
			if s := turn.writer.summary("status"); s.CurrentShards != 6 {
				t.Errorf("the status is %+v", s)
			}
		}
	}
	v.kill(0, 5)
	old.expectContent(data)
}

func TestAnOldEngineStaysAttachedWhileItsShardsRoll(t *testing.T) {
	t.Parallel()
	v := newVolume(t, 3, 2, "13Mi", plainText)
	old, data := version{v, firstRelease(t)}, randomBytes(13*mebibyte)
	v.roll(old.program, 0, 1, 2)
	source, feed := io.Pipe()
	defer feed.Close()
	writer := old.run("import", "--length", strconv.Itoa(len(data)), "-").from(source).start()
	go func() { <-writer.exited; _ = source.Close() }()
	const part = 4 * mebibyte // as much as an import reads at once
	for i := range 3 {
		_, err := feed.Write(data[i*part:][:part])
		must(t, err)
		// The usage need not rise with each part: a try that the last roll cut short is deleted meanwhile.
		eventually(t, "the engine stores the part", func() bool { return diskUsage(v.dir) >= int64((i+1)*part) || !writer.running() })
		v.roll(ecvolume, i)
	}
	_, err := feed.Write(data[3*part:])
	must(t, err)
	must(t, feed.Close())
	writer.succeeds()
	v.run("repair", "--index", "0,1,2").succeeds()
	v.kill(0)
	v.expectContent(data)
}

// What today's shard leaves of a file that it lost or could not read means the same to the first release.
func TestAShardIsRolledBackAfterLosingFiles(t *testing.T) {
	t.Parallel()
	v := newVolume(t, 3, 2, "1Mi", plainText)
	old, data := version{v, firstRelease(t)}, v.fill(mebibyte)
	for _, inItsPlace := range []func(string, os.FileMode) error{nil, os.Mkdir} {
		v.roll(ecvolume, 0)
		for _, path := range segmentFiles(t, v.shards[0].dir) {
			if must(t, os.Remove(path)); inItsPlace != nil {
				must(t, inItsPlace(path, 0o700))
			}
		}
		if v.summary("status"); inItsPlace != nil {
			v.run("repair", "--index", "0").succeeds()
		}
		v.roll(old.program, 0)
		if report := old.summary("repair", "--index", "0"); (report.RebuiltBytes == 0) != (inItsPlace != nil) {
			t.Errorf("the first release's repair reports %+v", report)
		}
	}
	v.kill(1)
	old.expectContent(data)
}

func segmentFiles(t *testing.T, dir string) []string {
	paths, err := filepath.Glob(filepath.Join(dir, "*.segment"))
	must(t, err)
	return paths
}

// asWriter lets the test turn the trial feature on, with the authority of the volume's last writer.
func (v *volume) asWriter(do func(*shardset.Group, shardserver.Authority) error) error {
	set, err := shardset.Dial(shardset.Config{Addresses: v.addresses(), Credentials: insecure.NewCredentials()})
	must(v.t, err)
	defer set.Close()
	retry := shardset.Retry{Patience: patience, Log: logr.Discard()}
	return retry.Do(v.t.Context(), func() error {
		g, view, err := set.Identify(v.t.Context(), logr.Discard())
		if err != nil {
			return err
		}
		return do(g, shardserver.Authority{Ballot: view.Promised, Roster: view.Roster})
	})
}

func (v *volume) enableTrial() error {
	return v.asWriter(func(g *shardset.Group, authority shardserver.Authority) error {
		return g.Enable(v.t.Context(), authority, trial.Feature)
	})
}

// enableTrialOn is a turning on that was interrupted after one shard.
func (v *volume) enableTrialOn(index int) error {
	return v.asWriter(func(g *shardset.Group, authority shardserver.Authority) error {
		return g.Each(v.t.Context(), shardset.MaskOf(index), nil, shardset.Deadline{Limit: patience},
			func(ctx context.Context, _ int, c shardserver.Client) error {
				return c.Enable(ctx, authority, trial.Feature)
			})[index]
	})
}

func (v *volume) logIsOpen() (open bool) {
	must(v.t, v.asWriter(func(g *shardset.Group, _ shardserver.Authority) error {
		view := g.Look(v.t.Context(), g.All(), shardset.Inventory)
		manifest, err := view.Manifest(view.Voters())
		open = err == nil && manifest.WriteSet != nil
		return nil
	}))
	return open
}

const refusedByName = `feature "trial", which this client does not know`

func TestAFeatureKeepsOlderProgramsOut(t *testing.T) {
	t.Parallel()
	v := newVolume(t, 6, 4, "1Mi", plainText)
	old, today, later := version{v, firstRelease(t)}, version{v, ecvolume}, version{v, laterRelease(t)}
	data := make([]byte, mebibyte)

	// While one shard does not know it, it stays off everywhere.
	v.roll(later.program, 0, 1, 2, 3)
	v.roll(old.program, 5)
	later.overwrite(data, len(data))
	if err := v.enableTrial(); !errors.Is(err, errors.ErrUnsupported) ||
		!regexp.MustCompile(`shard 4 .* the feature "trial"; shard 5 .* the feature "trial"`).MatchString(err.Error()) {
		t.Fatalf("with two older shards, turning it on gives %v", err)
	}
	if err := v.enableTrialOn(5); !errors.Is(err, errors.ErrUnsupported) {
		t.Fatalf("asked all the same, the first release's shard gives %v", err)
	}
	if s := old.summary("status"); s.CurrentShards != 6 {
		t.Fatalf("the first release sees %+v", s)
	}

	// With one shard on, the first release does without that one.
	v.roll(later.program, 4, 5)
	must(t, v.enableTrialOn(0))
	old.overwrite(data, 4096)
	later.expectContent(data)
	later.run("repair", "--index", "0").succeeds()

	// An old engine that is attached gets nothing more acknowledged.
	source, feed, err := os.Pipe()
	must(t, err)
	attached := old.run("import", "--length", "4096", "--timeout", "5s", "-").from(source).start()
	eventually(t, "the old engine has begun its log", func() bool { return v.logIsOpen() || !attached.running() })
	must(t, v.enableTrial())
	_, err = feed.Write(randomBytes(4096))
	must(t, errors.Join(err, feed.Close(), source.Close()))
	attached.refuses(refusedByName)
	later.expectContent(data)
	later.overwrite(data, 8192)

	// A blank disk beside the others must not tempt an older program either.
	v.replace(old.program, 2)
	for _, older := range []version{old, today} {
		expectKeptOut(t, older)
	}
	v.unchanged(func() { later.run("repair", "--index", "2").refuses(`shard 2 .* does not know the feature "trial"`) })
	v.roll(later.program, 2)
	later.run("repair", "--index", "2").succeeds()

	// The replacement has it on, so it cannot be rolled back.
	v.kill(2)
	for _, older := range []version{old, today} {
		v.unchanged(func() { v.shardCommand(older.program, v.shards[2]).refuses("feature flags 0x80000000") })
	}
	v.roll(later.program, 2)
	v.kill(0, 1)
	later.expectContent(data)
}

// expectKeptOut tries every verb on a volume whose shard 2 is blank, and whose other shards have the feature on.
func expectKeptOut(t *testing.T, older version) {
	t.Helper()
	// The operator goes by these states. It replaces a Damaged or Blank shard, and nothing while fewer than k are Current.
	for i, shard := range older.summary("status").Shards {
		if i != 2 && (shard.State != "Unreachable" || !regexp.MustCompile(refusedByName).MatchString(shard.Problem)) {
			t.Errorf("%s sees shard %d as %+v", older.program, i, shard)
		}
	}
	older.volume.unchanged(func() {
		var refused []*process
		for _, verb := range [][]string{
			{"format", "--k", "4", "--capacity", "1Mi"}, {"import", "--length", "1", "-"}, {"export", "-"}, {"export", "--accept-loss", "-"},
			{"nbd", "--socket", "old.sock"}, {"grow", "--capacity", "2Mi"}, {"repair", "--index", "2"}, {"scrub"}, {"recover", "--accept-loss"},
		} {
			// Each waits for its whole timeout, which must be long enough to hear from the shards.
			refused = append(refused, older.run(verb[0], append(verb[1:], "--timeout", time.Second.String())...).from(bytes.NewReader([]byte{1})).start())
		}
		for _, p := range refused {
			if status := p.wait(); status != 1 || !regexp.MustCompile(refusedByName).MatchString(p.stderr.String()) || p.stdout.String() != "" {
				t.Errorf("%v exited with %d: %s", p.Args[:2], status, &p.stderr)
			}
		}
	})
}
