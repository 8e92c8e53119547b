package decide

import (
	"testing"

	"k8s.io/apimachinery/pkg/api/meta"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

// holding is a volume of 16 TiB with a snapshot, whose disks have what its capacity needs.
func holding(share float64, changes ...change) *Volume {
	const files = 16 << 40 / 4 * 12 / 10
	v := healthy(func(v *Volume) { v.Snapshots, v.ShardBytes, v.DiskBytes = []string{"monday"}, files, DiskFor(files) })
	first(6, size(v.DiskBytes), func(d *Disk) {
		d.Health.UsedBytes = int64(share * files)
		d.Health.FreeBytes = v.DiskBytes - d.Health.UsedBytes
	})(v)
	for _, change := range changes {
		change(v)
	}
	return v
}

func TestDisksGrowForSnapshotsBeforeTheyAreFull(t *testing.T) {
	fixed := first(6, func(d *Disk) { d.Expandable = false })
	for name, test := range map[string]struct {
		volume  *Volume
		resizes int
		reason  string
	}{
		"with room":         {holding(0.79), 0, v1alpha1.ConditionSpacious},
		"getting short":     {holding(0.81), 6, v1alpha1.ConditionSpacious},
		"and not grown":     {holding(0.9, fixed), 0, "SnapshotsNeedSpace"},
		"without snapshots": {holding(0.99, func(v *Volume) { v.Snapshots = nil }), 0, v1alpha1.ConditionSpacious},
	} {
		var status v1alpha1.ECVolumeStatus
		v := test.volume
		plan := Decide(v)
		v.Report(plan, Outcome{}, &status)
		if reason := meta.FindStatusCondition(status.Conditions, v1alpha1.ConditionSpacious).Reason; len(plan.Resize) != test.resizes || reason != test.reason {
			t.Errorf("%s: %d resizes and %s", name, len(plan.Resize), reason)
		}
		for _, resize := range plan.Resize {
			if want := DiskFor(v.ShardBytes + v.ShardBytes/4); resize.Bytes != want {
				t.Errorf("%s: it asks for %d, want %d", name, resize.Bytes, want)
			}
			resize.Disk.RequestedBytes, resize.Disk.Growth.Asked = resize.Bytes, now
		}
		if again := Decide(v).Resize; len(again) > 0 {
			t.Errorf("%s: it changes its request to %d", name, again[0].Bytes)
		}
	}
}

func TestAReplacementHasRoomForWhatSnapshotsHold(t *testing.T) {
	if v := holding(3, vanish(0)); v.DiskBytesForData() < 3*v.ShardBytes || holding(1).DiskBytesForData() != 0 {
		t.Errorf("it asks for %d", v.DiskBytesForData())
	}
}

func TestACopyIsWholeOnlyOnceEnoughShardsSaySo(t *testing.T) {
	copied := func(state shardset.CopyState) change {
		return func(v *Volume) { v.AwaitsCopy, v.Origin = true, shardset.Origin{Copied: 100, State: state} }
	}
	for name, test := range map[string]struct {
		volume *Volume
		want   bool
	}{
		"not begun":       {healthy(copied(0)), false},
		"under way":       {healthy(copied(shardset.CopyUnfinished)), false},
		"on fewer than w": {healthy(copied(shardset.CopyFinished), first(2, is(shardset.Behind))), false},
		"finished":        {healthy(copied(shardset.CopyFinished), first(1, is(shardset.Behind))), true},
		"retained":        {healthy(copied(shardset.CopyUsed)), true},
	} {
		var status v1alpha1.ECVolumeStatus
		test.volume.Report(Decide(test.volume), Outcome{}, &status)
		for _, kind := range []string{v1alpha1.ConditionFilled, v1alpha1.ConditionReady} {
			if meta.IsStatusConditionTrue(status.Conditions, kind) != test.want {
				t.Errorf("%s: %s is not %v", name, kind, test.want)
			}
		}
	}
}
