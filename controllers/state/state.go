// Package state reads objects, and tells how they are by their conditions and Events.
package state

import (
	"context"
	"fmt"
	"strings"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/tools/events"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
)

// A State is a condition's reason and message.
type State struct{ Reason, Message string }

// Ready is the state of what is done.
func Ready(format string, args ...any) State {
	return State{v1alpha1.ConditionReady, Clip(fmt.Sprintf(format, args...))}
}

// Pending is a wait that should end by itself.
func Pending(format string, args ...any) State {
	return State{v1alpha1.ReasonPending, Clip(fmt.Sprintf(format, args...))}
}

// Failed is a wait that may need a person.
func Failed(format string, args ...any) State {
	return State{v1alpha1.ReasonFailed, Clip(fmt.Sprintf(format, args...))}
}

// IsReady reports whether it is the state of what is done.
func (s State) IsReady() bool { return s.Reason == v1alpha1.ConditionReady }

// IsFailed reports whether it may need a person.
func (s State) IsFailed() bool { return s.Reason == v1alpha1.ReasonFailed }

// Of returns the state that conditions give.
func Of(conditions []metav1.Condition) State {
	if ready := meta.FindStatusCondition(conditions, v1alpha1.ConditionReady); ready != nil {
		return State{ready.Reason, ready.Message}
	}
	return Pending("The operator has not looked at it yet")
}

// A Reporter writes statuses.
type Reporter struct {
	Client client.Client
	Events events.EventRecorder
}

// Report sets the condition Ready among after's conditions, and stores its status if that differs from before's.
// A new success or failure is an Event too.
func (r Reporter) Report(ctx context.Context, before, after client.Object, conditions *[]metav1.Condition, s State) error {
	was := Of(*conditions)
	condition := metav1.Condition{
		Type: v1alpha1.ConditionReady, Status: metav1.ConditionFalse, Reason: s.Reason, Message: s.Message, ObservedGeneration: after.GetGeneration(),
	}
	if s.IsReady() {
		condition.Status = metav1.ConditionTrue
	}
	meta.SetStatusCondition(conditions, condition)
	if equality.Semantic.DeepEqual(before, after) {
		return nil
	}
	if err := r.Client.Status().Patch(ctx, after, client.MergeFromWithOptions(before, client.MergeFromWithOptimisticLock{})); err != nil {
		return err
	}
	switch {
	case s == was:
	case s.IsReady():
		r.Events.Eventf(after, nil, corev1.EventTypeNormal, s.Reason, s.Reason, "%s", s.Message)
	case s.IsFailed():
		r.Events.Eventf(after, nil, corev1.EventTypeWarning, s.Reason, s.Reason, "%s", s.Message)
	}
	return nil
}

// Clip keeps text within what an Event's note can hold.
func Clip(text string) string {
	const longest = 1000
	if len(text) <= longest {
		return text
	}
	return strings.ToValidUTF8(text[:longest], "") + "…"
}
