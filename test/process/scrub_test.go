package process

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

// scrubLeg has the fields of a scrub's JSON that tell its legs apart.
type scrubLeg struct {
	CheckedBytes, ResumedBytes int64
	Finished, Paused           bool
	Skipped                    []int
}

// scrub prepares a scrub whose user has a home of their own.
func (v *volume) scrub(args ...string) *process {
	p := v.run("scrub", args...)
	p.Env = append(os.Environ(), "HOME="+v.dir, "XDG_STATE_HOME=")
	return p
}

func (v *volume) scrubLeg(args ...string) (leg scrubLeg) {
	v.t.Helper()
	must(v.t, json.Unmarshal([]byte(v.scrub(append(args, "--output=json")...).succeeds()), &leg))
	return leg
}

func (v *volume) savedScrub() (leg scrubLeg, found bool) {
	files, err := filepath.Glob(v.path(".local/state/ecvolume/scrub-*.json"))
	must(v.t, err)
	if len(files) == 0 {
		return leg, false
	}
	text, err := os.ReadFile(files[0])
	must(v.t, err)
	must(v.t, json.Unmarshal(text, &leg))
	return leg, true
}

// scrubbable returns a volume whose scrub takes several steps, and the bytes that it checks.
func scrubbable(t *testing.T) (*volume, int64) {
	v := newVolume(t, 6, 4, "32Mi", plainText)
	v.fill(32 * mebibyte)
	return v, v.scrubLeg().CheckedBytes
}

func TestAScrubResumesAfterASignal(t *testing.T) {
	t.Parallel()
	v, whole := scrubbable(t)
	for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGTERM} {
		slow := v.scrub("--max-bandwidth=6Mi").start()
		eventually(t, "the scrub has saved some progress", func() bool {
			saved, _ := v.savedScrub()
			return saved.CheckedBytes > 0
		})
		if slow.signal(signal).wait() == 0 {
			t.Fatalf("a scrub exits 0 on %v", signal)
		}
		if leg := v.scrubLeg(); !leg.Finished || leg.ResumedBytes == 0 || leg.CheckedBytes != whole || leg.Skipped != nil {
			t.Errorf("after %v the scrub reports %+v, and a whole one checks %d", signal, leg, whole)
		}
		if saved, found := v.savedScrub(); found {
			t.Fatalf("a finished scrub leaves %+v", saved)
		}
	}
}

func TestAScrubPausesRestartsAndGuardsItsState(t *testing.T) {
	t.Parallel()
	v, whole := scrubbable(t)
	if text := v.scrub("--stop-after=1ns").succeeds(); !strings.Contains(text, "Paused with") {
		t.Errorf("a paused scrub says %q", text)
	}
	if leg := v.scrubLeg("--restart"); leg.ResumedBytes != 0 || leg.CheckedBytes != whole {
		t.Errorf("a restarted scrub reports %+v", leg)
	}

	paused := v.scrub("--stop-after=1ns", "--state-file=", "--output=json").succeeds()
	if _, found := v.savedScrub(); found {
		t.Error("--state-file= saves a position")
	}
	if leg := v.scrubLeg("--resume", paused, "--stop-after=1ns", "--state-file=mine"); !leg.Paused || leg.ResumedBytes == 0 {
		t.Errorf("a scrub that was given a summary reports %+v", leg)
	}
	if leg := v.scrubLeg("--state-file=mine"); leg.ResumedBytes == 0 || leg.CheckedBytes != whole {
		t.Errorf("a scrub with its own state file reports %+v", leg)
	}

	letter := v.writeFile("letter", []byte("not a scrub's"))
	v.scrub("--state-file", letter, "--restart").refuses("letter is not the state of a scrub")
	expectSame(t, v.readFile(letter), []byte("not a scrub's"))
	v.scrub("--state-file=/dev/null").refuses("not a regular file")
	v.scrub("--state-file=nowhere/state").refuses("--state-file: .*no such")
	v.scrub("--resume={}").refuses("--resume: it has no position")
	v.scrub("--stop-after=-1s").refuses("negative")

	homeless := v.scrub()
	homeless.Env = append(homeless.Env, "HOME="+v.path(letter))
	if homeless.succeeds(); !strings.Contains(homeless.stderr.String(), "cannot be resumed") {
		t.Errorf("a scrub with nowhere to save its position says %q", &homeless.stderr)
	}
}

func TestAScrubDoesNotPassAShardThatLostFiles(t *testing.T) {
	t.Parallel()
	v := newVolume(t, 6, 4, "32Mi", plainText)
	data := v.fill(8 * mebibyte)
	segments := func(index int) []string {
		files, err := filepath.Glob(filepath.Join(v.shards[index].dir, "*.segment"))
		if must(t, err); len(files) == 0 {
			t.Fatalf("shard %d has no segments", index)
		}
		return files
	}
	for _, file := range segments(1) {
		must(t, os.Remove(file))
	}
	v.scrub().refuses("missing from shard 1: run 'ecvolume repair --index 1'")
	v.run("repair", "--index=1").succeeds()

	// A shard may take a file that was cut short for damage, which the scrub mends, or for a loss.
	must(t, os.Truncate(segments(2)[0], 100_000))
	if scrub := v.scrub(); scrub.wait() != 0 {
		scrub.refuses("ecvolume repair --index 2")
		v.run("repair", "--index=2").succeeds()
	}
	if leg := v.scrubLeg(); leg.Skipped != nil {
		t.Errorf("the last scrub reports %+v", leg)
	}
	v.kill(0, 3)
	v.expectContent(data)
}
