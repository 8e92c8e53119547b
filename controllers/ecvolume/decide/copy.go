package decide

import (
	"cmp"
	"fmt"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	bytesize "github.com/ecvolume/ecvolume/internal/base/size"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
)

// reportCopy says how far the copy of a source is, and returns why the volume cannot be used yet.
func (v *Volume) reportCopy(status *v1alpha1.ECVolumeStatus) (unfilled Obstacle) {
	const whole = "The volume began as a whole copy of its source."
	if !v.AwaitsCopy {
		return unfilled
	}
	// A decision that fewer than w shards have can still be undone, and by then the source may be gone.
	if v.Origin.State >= shardset.CopyFinished && v.count((*Disk).Healthy) >= v.W {
		status.Copy = nil
		SetCondition(status, v1alpha1.ConditionFilled, unfilled, whole)
		return unfilled
	}
	status.Copy = cmp.Or(status.Copy, &v1alpha1.CopyStatus{})
	if v.Origin.State == shardset.CopyUnfinished {
		status.Copy.CopiedBytes = v.Origin.Copied
	}
	unfilled = Obstacle{v1alpha1.ReasonCopying, fmt.Sprintf("The first %s of at most %s are copied. %s",
		bytesize.Format(status.Copy.CopiedBytes), bytesize.Format(v.Capacity), cmp.Or(status.Copy.Message, "The copy has not begun."))}
	if status.Copy.Failing {
		unfilled.Reason = v1alpha1.ReasonCopyFailed
	}
	SetCondition(status, v1alpha1.ConditionFilled, unfilled, whole)
	return unfilled
}
