package ecvolume

import (
	"context"
	"reflect"
	"slices"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/tools/events"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/controllers/ecvolume/decide"
	"github.com/ecvolume/ecvolume/controllers/state"
)

// report is the status that a pass is writing, and the Events that go with it.
type report struct {
	client client.Client
	events events.EventRecorder
	// volume has the status as it is stored.
	volume *v1alpha1.ECVolume
	status *v1alpha1.ECVolumeStatus
	// announcements wait for the status to be written, so that each is made once.
	announcements []func()
}

// refuse reports a volume that cannot be worked on at all.
func (r *report) refuse(ctx context.Context, obstacle decide.Obstacle) error {
	meta.RemoveStatusCondition(&r.status.Conditions, v1alpha1.ConditionResponsive)
	r.status.TotalShards = int32(r.volume.Spec.Shards())
	if r.status.VolumeID == "" {
		r.status.Phase = v1alpha1.PhaseProvisioning
		decide.SetCondition(r.status, v1alpha1.ConditionReady, obstacle, "")
	}
	decide.SetCondition(r.status, v1alpha1.ConditionProvisioned, obstacle, "")
	return r.write(ctx)
}

func (r *report) write(ctx context.Context) error {
	before := r.volume
	recordMetrics(client.ObjectKeyFromObject(before), r.status)
	if equality.Semantic.DeepEqual(&before.Status, r.status) {
		return nil
	}
	r.announceConditions()
	after := before.DeepCopy()
	after.Status = *r.status
	if err := r.client.Status().Update(ctx, after); err != nil {
		return client.IgnoreNotFound(err)
	}
	for _, announce := range r.announcements {
		announce()
	}
	return nil
}

// routineReasons are those of conditions that are false in the ordinary course of things.
var routineReasons = []string{"Provisioning", "Starting", "Resizing", "Repairing", "RepairQueued", "RepairFailed", v1alpha1.ReasonCopying}

// announceConditions sends one Event for each new trouble, and one when the volume is whole again or its I/O goes on.
func (r *report) announceConditions() {
	var told []string
	for _, kind := range []string{
		v1alpha1.ConditionReady, v1alpha1.ConditionRedundant, v1alpha1.ConditionProvisioned, v1alpha1.ConditionResized,
		v1alpha1.ConditionSpacious, v1alpha1.ConditionResponsive, v1alpha1.ConditionFilled,
	} {
		now, was := meta.FindStatusCondition(r.status.Conditions, kind), meta.FindStatusCondition(r.volume.Status.Conditions, kind)
		switch {
		case now == nil || was != nil && was.Reason == now.Reason || slices.Contains(routineReasons, now.Reason) || slices.Contains(told, now.Reason):
		case kind == v1alpha1.ConditionRedundant && now.Status == metav1.ConditionFalse && was != nil && was.Status == metav1.ConditionFalse:
			// The steps of one healing are not new troubles.
		case now.Status == metav1.ConditionFalse:
			told = append(told, now.Reason)
			r.announce(nil, corev1.EventTypeWarning, now.Reason, now.Message)
		case kind == v1alpha1.ConditionRedundant, kind == v1alpha1.ConditionFilled,
			kind == v1alpha1.ConditionResponsive && now.Status == metav1.ConditionTrue && was != nil && was.Status == metav1.ConditionFalse:
			r.announce(nil, corev1.EventTypeNormal, now.Reason, now.Message)
		}
	}
}

// announce sends an Event once the status that records its cause has been written.
func (r *report) announce(related client.Object, kind, reason, note string) {
	r.announcements = append(r.announcements, func() { r.event(related, kind, reason, note) })
}

// event sends an Event now. The recorder merges those that differ only in their note, so related tells them apart.
func (r *report) event(related client.Object, kind, reason, note string) {
	if related != nil && reflect.ValueOf(related).IsNil() {
		related = nil
	}
	r.events.Eventf(r.volume, related, kind, reason, reason, "%s", state.Clip(note))
}
