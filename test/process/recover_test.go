package process

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

// dryRun previews a recovery without some shards, and demands that it changes nothing.
func (v *volume) dryRun(givenUp ...int) (s summary) {
	v.t.Helper()
	addresses := v.addresses()
	for _, i := range givenUp {
		addresses[i] = ""
	}
	v.unchanged(func() { s = v.summary("recover", "--dry-run", "--shards", strings.Join(addresses, ",")) })
	return s
}

func TestADryRunForetellsTheRecovery(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		harm             func(*volume)
		givenUp          []int
		loses, uncertain bool
	}{
		"within the promise":        {func(*volume) {}, []int{0, 1}, false, false},
		"one shard too many":        {func(*volume) {}, []int{0, 2, 4}, true, true},
		"rot on the last k":         {func(v *volume) { v.rotFourBytes(2) }, []int{0, 1}, true, false},
		"parts of pages":            {func(v *volume) { v.fill(3 * 4096) }, []int{1, 4, 5}, true, true},
		"a shard that missed a lot": {func(v *volume) { v.kill(0); v.fill(mebibyte); v.restart(0) }, []int{1, 2}, true, false},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			v := newVolume(t, 6, 4, "32Mi", plainText)
			v.fill(20 * mebibyte)
			c.harm(v)
			v.wipe(c.givenUp...)
			foreseen := v.dryRun(c.givenUp...)
			if (foreseen.LostBytes > 0) != c.loses || foreseen.Uncertain != c.uncertain {
				t.Fatalf("the dry run says %+v", foreseen)
			}
			if c.loses {
				v.unchanged(func() {
					v.run("recover", "--accept-loss", fmt.Sprint("--max-loss=", foreseen.LostBytes-1)).refuses("nothing was changed")
				})
			}
			withBlanks := v.dryRun()
			recovered := v.summary("recover", "--accept-loss", fmt.Sprint("--max-loss=", foreseen.LostBytes))
			for _, s := range []summary{withBlanks, recovered} {
				if !slices.Equal(s.Lost, foreseen.Lost) || s.LostBytes != foreseen.LostBytes || s.Uncertain != foreseen.Uncertain {
					t.Errorf("the dry run said %+v, and then came %+v", foreseen, s)
				}
			}
			if again := v.dryRun(); !slices.Equal(again.Lost, recovered.Lost) {
				t.Errorf("%+v was given up, and a later dry run says %+v", recovered.Lost, again.Lost)
			}
		})
	}
}

func TestADryRunDoesNotGiveUpOnASilentShard(t *testing.T) {
	t.Parallel()
	v := newVolume(t, 3, 2, "16Mi", plainText)
	v.kill(0, 1)
	v.run("recover", "--dry-run").refuses("shard 0 is unreachable .* leave its address empty")
	v.run("recover", "--max-loss=1Gi").refuses("--accept-loss")
}

func TestARecoveryOfManyRangesFitsATerminationMessage(t *testing.T) {
	t.Parallel()
	v := newVolume(t, 3, 2, "64Mi", plainText)
	// Data and holes take turns, so that the lost ranges do not touch.
	const run = 64 << 10
	data := randomBytes(64 * mebibyte)
	for at := run; at < len(data); at += 2 * run {
		clear(data[at:][:run])
	}
	v.run("import", v.writeFile("image", data)).succeeds()
	v.wipe(0, 2)
	whole := v.summary("recover", "--dry-run", "--summary-file=whole")
	if kept := parseSummary(t, string(v.readFile("whole"))); len(whole.Lost) < 200 || !slices.Equal(kept.Lost, whole.Lost) {
		t.Fatalf("the file has %d ranges of %d", len(kept.Lost), len(whole.Lost))
	}
	v.run("recover", "--accept-loss", "--summary-file=termination-log").succeeds()
	message := v.readFile("termination-log")
	if s := parseSummary(t, string(message)); len(message) > 4096 || s.LostBytes != whole.LostBytes || len(s.Lost)+s.OmittedRanges != len(whole.Lost) {
		t.Errorf("the message has %d bytes: %s", len(message), message)
	}
}
