package snapshot

import (
	"testing"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/engine/lineage"
)

func TestARevertDoesNotOvertakeASnapshotThatCannotBeTaken(t *testing.T) {
	w := &writer{volume: &v1alpha1.ECVolume{Status: v1alpha1.ECVolumeStatus{Snapshots: make([]string, lineage.MaxSnapshots)}}}
	safety := &v1alpha1.ECSnapshot{}
	safety.Name = "safety"
	refused, err := subject{w, safety}.take(t.Context(), &safety.Status)
	if err != nil || !refused.IsFailed() {
		t.Fatalf("the snapshot: %v, %v", refused, err)
	}
	if _, now, err := w.make(t.Context(), change{revert, "monday", "1"}); err != nil || now != refused {
		t.Errorf("the revert: %v, %v", now, err)
	}
}
