//go:build soak

package backup

import (
	"os"
	"regexp"
	"runtime/debug"
	"strconv"
	"testing"

	"github.com/ecvolume/ecvolume/internal/engine/backup/object"
)

func TestLongIncrementsStaySmall(t *testing.T) { checkIncrements(t, 4*regionPages, 600) }

// peakMemory returns the most that the whole process was holding during an action, in MiB.
func peakMemory(t *testing.T, action func()) int {
	debug.FreeOSMemory()
	must(t, os.WriteFile("/proc/self/clear_refs", []byte("5"), 0))
	action()
	status, err := os.ReadFile("/proc/self/status")
	must(t, err)
	kibibytes, err := strconv.Atoi(string(regexp.MustCompile(`VmHWM:\s*(\d+)`).FindSubmatch(status)[1]))
	must(t, err)
	return kibibytes >> 10
}

// Roots have their full size whatever a volume holds. A page in every group gives a collector more than
// one batch, and the full regions use every buffer. The figures include the model.
func TestLongMemoryAtTheLargestCapacity(t *testing.T) {
	defer debug.SetGCPercent(debug.SetGCPercent(GCPercent))
	const full = 32 * regionPages
	f, m := newFixture(t), newModel(object.MaxCapacity)
	writeEveryGroup := func() {
		for page := int64(0); page < m.capacity/pageSize; page += object.GroupRegions * regionPages {
			m.write(page, 1)
		}
	}
	writeEveryGroup()
	first := m.write(0, full).snapshot("first")
	writeEveryGroup()
	second := m.scatter(full/2, full).snapshot("second")
	m.pages = versions{}
	last := m.write(m.capacity/pageSize-1, 1).snapshot("last")
	for _, step := range []struct {
		name   string
		action func()
	}{
		{"a full backup", func() { f.backup(first) }},
		{"an increment", func() { f.backup(second) }},
		{"a verification", func() {
			// Three roots take more than one window, and this damage is in the last.
			lost := object.Volume(m.id).Data(object.Place{Region: object.MaxCapacity/object.RegionSize - 1, Maker: f.backup(last).ID}, object.PackKind)
			must(t, f.store.Delete(t.Context(), lost))
			result, err := f.Verify(t.Context(), Selector{}, nil)
			if expectError(t, err, ErrMissing); result.Backups[0].Problem+result.Backups[1].Problem != "" {
				t.Errorf("it finds %+v", result)
			}
		}},
		{"a deletion", func() { f.delete(first) }},
		{"a restore", func() { f.expectRestorable(second) }},
	} {
		peak := peakMemory(t, step.action)
		if t.Logf("%s takes %d MiB", step.name, peak); peak >= 256 {
			t.Fail()
		}
	}
}
