package process

import (
	"encoding/json"
	"os"
	"slices"
	"strings"
	"testing"
)

func (v *volume) cloneFrom(source *volume, snapshot string, args ...string) *process {
	return v.run("clone", append([]string{"--from-shards", strings.Join(source.addresses(), ","), "--snapshot", snapshot}, args...)...)
}

func copiedBytes(t *testing.T, clone *process) int64 {
	t.Helper()
	var summary struct{ CopiedBytes int64 }
	must(t, json.Unmarshal([]byte(clone.succeeds()), &summary))
	return summary.CopiedBytes
}

func TestACloneChangesTheCodeAndCopiesOnlyData(t *testing.T) {
	t.Parallel()
	source, target := newVolume(t, 3, 2, "1Ti", mutualTLS), newVolume(t, 6, 4, "2Ti", mutualTLS)
	data := source.fill(mebibyte)
	source.run("snapshot create", "s").succeeds()
	source.fill(2 * mebibyte)
	source.kill(0)
	var flags []string
	for _, flag := range source.securityFlags("client") {
		flags = append(flags, strings.NewReplacer("--tls", "--from-tls", "tls/", source.path("tls")+"/").Replace(flag))
	}
	clone := func() *process { return target.cloneFrom(source, "s", append(flags, "--output", "json")...) }
	if copied := copiedBytes(t, clone()); copied != mebibyte {
		t.Errorf("it copied %d bytes", copied)
	}
	target.expectContent(append(data, make([]byte, mebibyte)...))
	target.unchanged(func() { clone().succeeds() })

	target.fill(4096)
	target.unchanged(func() { clone().refuses("not empty") })
}

func TestACloneGrowsASmallerVolumeOnlyWhenAsked(t *testing.T) {
	t.Parallel()
	source, target := newVolume(t, 3, 2, "4Mi", plainText), newVolume(t, 3, 2, "1Mi", plainText)
	data := source.fill(4 * mebibyte)
	source.run("snapshot create", "s").succeeds()
	target.unchanged(func() { target.cloneFrom(source, "s", "--grow-to=2Mi").refuses("the snapshot needs 4 MiB") })
	target.cloneFrom(source, "s", "--grow-to=4Mi").succeeds()
	target.expectContent(data)
}

// toggleLastPages damages the end of the data on every shard, or undoes that.
func (v *volume) toggleLastPages() {
	for _, s := range v.shards {
		for _, path := range slices.Backward(segmentFiles(v.t, s.dir)) {
			content, err := os.ReadFile(path)
			if must(v.t, err); len(content) > mebibyte {
				content[len(content)-mebibyte] ^= 1
				must(v.t, os.WriteFile(path, content, 0o600))
				break
			}
		}
	}
}

func TestAnInterruptedCloneCannotBeOpenedAndGoesOn(t *testing.T) {
	t.Parallel()
	const length, step = 76 * mebibyte, 64 * mebibyte
	source, target := newVolume(t, 2, 1, "76Mi", plainText), newVolume(t, 3, 2, "76Mi", plainText)
	data := source.fill(length)
	source.run("snapshot create", "s").succeeds()
	source.run("snapshot create", "other").succeeds()
	source.toggleLastPages()
	target.cloneFrom(source, "s").refuses("snapshot s: .* the same command goes on")

	const unfinished = "unfinished copy"
	if status := target.run("status").succeeds(); !strings.Contains(status, unfinished) {
		t.Errorf("the status is: %s", status)
	}
	target.unchanged(func() {
		target.expectRefusals([]refusal{
			{target.run("export", "out"), unfinished},
			{target.run("nbd", "--socket", "nbd.sock"), unfinished},
			{target.run("snapshot create", "early"), unfinished},
			{target.cloneFrom(source, "other"), unfinished},
			{target.cloneFrom(source, "none"), "the source.*no such snapshot"},
			{source.cloneFrom(source, "s"), "not empty"},
			{newVolume(t, 2, 1, "75Mi", plainText).cloneFrom(source, "s"), "holds 75 ?Mi.* needs 76 ?Mi"},
		})
	})

	source.toggleLastPages()
	// What the first run stored of its last step is not written again.
	if copied := copiedBytes(t, target.cloneFrom(source, "s", "--output", "json")); copied < mebibyte || copied > length-step {
		t.Errorf("going on copied %d bytes", copied)
	}
	target.expectContent(data)
}
