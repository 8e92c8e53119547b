package ecvolume

import (
	"context"
	"reflect"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/controllers/ecvolume/decide"
)

// refuse reports a volume that cannot be worked on at all.
func (p *pass) refuse(ctx context.Context, obstacle decide.Obstacle) error {
	p.forget()
	meta.RemoveStatusCondition(&p.status.Conditions, v1alpha1.ConditionResponsive)
	p.status.TotalShards = int32(p.volume.Spec.Shards())
	if p.status.VolumeID == "" {
		p.status.Phase = v1alpha1.PhaseProvisioning
		decide.SetCondition(p.status, v1alpha1.ConditionReady, obstacle, "")
	}
	decide.SetCondition(p.status, v1alpha1.ConditionProvisioned, obstacle, "")
	return p.writeStatus(ctx)
}

func (p *pass) writeStatus(ctx context.Context) error {
	before := p.volume
	recordMetrics(p.key, p.status)
	if equality.Semantic.DeepEqual(&before.Status, p.status) {
		return nil
	}
	p.announceConditions()
	after := before.DeepCopy()
	after.Status = *p.status
	if err := p.client.Status().Update(ctx, after); err != nil {
		return client.IgnoreNotFound(err)
	}
	for _, announce := range p.announcements {
		announce()
	}
	return nil
}

// routineReasons are those of conditions that are false in the ordinary course of things.
var routineReasons = []string{"Provisioning", "Starting", "Resizing", "Repairing", "RepairQueued", "RepairFailed"}

// announceConditions sends one Event for each new trouble, and one when the volume is whole again or its I/O goes on.
func (p *pass) announceConditions() {
	var told []string
	for _, kind := range []string{
		v1alpha1.ConditionReady, v1alpha1.ConditionRedundant, v1alpha1.ConditionProvisioned, v1alpha1.ConditionResized,
		v1alpha1.ConditionSpacious, v1alpha1.ConditionResponsive,
	} {
		now, was := meta.FindStatusCondition(p.status.Conditions, kind), meta.FindStatusCondition(p.volume.Status.Conditions, kind)
		switch {
		case now == nil || was != nil && was.Reason == now.Reason || slices.Contains(routineReasons, now.Reason) || slices.Contains(told, now.Reason):
		case kind == v1alpha1.ConditionRedundant && now.Status == metav1.ConditionFalse && was != nil && was.Status == metav1.ConditionFalse:
			// The steps of one healing are not new troubles.
		case now.Status == metav1.ConditionFalse:
			told = append(told, now.Reason)
			p.announce(nil, corev1.EventTypeWarning, now.Reason, now.Message)
		case kind == v1alpha1.ConditionRedundant,
			kind == v1alpha1.ConditionResponsive && now.Status == metav1.ConditionTrue && was != nil && was.Status == metav1.ConditionFalse:
			p.announce(nil, corev1.EventTypeNormal, now.Reason, now.Message)
		}
	}
}

// announce sends an Event once the status that records its cause has been written.
func (p *pass) announce(related client.Object, kind, reason, note string) {
	p.announcements = append(p.announcements, func() { p.event(related, kind, reason, note) })
}

// event sends an Event now. The recorder merges those that differ only in their note, so related tells them apart.
func (p *pass) event(related client.Object, kind, reason, note string) {
	if related != nil && reflect.ValueOf(related).IsNil() {
		related = nil
	}
	p.events.Eventf(p.volume, related, kind, reason, reason, "%s", clip(note))
}

// clip keeps text within what an Event's note can hold.
func clip(text string) string {
	const longest = 1000
	if len(text) <= longest {
		return text
	}
	return strings.ToValidUTF8(text[:longest], "") + "…"
}
