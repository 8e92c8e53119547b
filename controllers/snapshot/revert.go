package snapshot

import (
	"context"
	"fmt"
	"slices"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/controllers/state"
)

// revertTries allows for shards that move, and for a status that lags behind the last attachment's generation.
const revertTries = 4

// revert answers a request, and removes it once the answer is stored. It refuses rather than waits: nothing mounts the
// volume meanwhile, and a revert that came much later would be a surprise.
func (w *writer) revert(ctx context.Context) error {
	text, asked := w.volume.Annotations[v1alpha1.RevertAnnotation]
	if !asked {
		return nil
	}
	request, err := v1alpha1.ParseRevertRequest(text)
	if last := w.volume.Status.LastRevert; last != nil && last.Request == request.ID {
		after := w.volume.DeepCopy()
		delete(after.Annotations, v1alpha1.RevertAnnotation)
		return w.Patch(ctx, after, client.MergeFromWithOptions(w.volume, client.MergeFromWithOptimisticLock{}))
	}
	if err != nil {
		return w.answer(ctx, request, fmt.Sprintf("the annotation %s cannot be read: %v", v1alpha1.RevertAnnotation, err))
	}
	c := change{revert, request.Snapshot, request.ID}
	started := w.job.Goal == c.goal()
	if !started || w.job.Error != "" {
		refusal, err := w.refusal(ctx, request)
		if started && (refusal != "" || w.job.Failures >= revertTries) {
			refusal = "its Job failed, so the volume has either its own contents or the snapshot's: " + w.job.Error
		}
		if err != nil {
			return err
		}
		if refusal != "" {
			return w.answer(ctx, request, refusal)
		}
	}
	switch _, now, err := w.make(ctx, c); {
	case err != nil:
		return err
	case now.IsReady():
		return w.answer(ctx, request, "")
	case now.IsFailed() && (!started || now != w.job.State()):
		return w.answer(ctx, request, now.Message)
	}
	return nil
}

func (w *writer) refusal(ctx context.Context, request v1alpha1.RevertRequest) (string, error) {
	engine, err := w.findEngine(ctx)
	switch {
	case request.UID != w.volume.UID:
		return "it was meant for another ECVolume, of which this may be a copy", err
	case engine != nil:
		return "the volume is attached to node " + engine.Node, err
	case !slices.Contains(w.volume.Status.Snapshots, request.Snapshot):
		return fmt.Sprintf("the volume has no snapshot %q", request.Snapshot), err
	}
	return "", err
}

func (w *writer) answer(ctx context.Context, request v1alpha1.RevertRequest, failure string) error {
	answer := v1alpha1.RevertStatus{Request: request.ID, Snapshot: state.Clip(request.Snapshot), CompletionTime: metav1.Now(), Error: state.Clip(failure)}
	after := w.volume.DeepCopy()
	after.Status.LastRevert = &answer
	if err := w.Status().Patch(ctx, after, client.MergeFromWithOptions(w.volume, client.MergeFromWithOptimisticLock{})); err != nil {
		return err
	}
	if failure == "" {
		w.reporter.Events.Eventf(after, nil, corev1.EventTypeNormal, "Reverted", "Revert", "The volume has the contents of snapshot %s", answer.Snapshot)
	} else {
		w.reporter.Events.Eventf(after, nil, corev1.EventTypeWarning, "RevertFailed", "Revert", "%s", state.Clip("The revert failed: "+failure))
	}
	return nil
}
