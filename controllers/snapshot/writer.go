package snapshot

import (
	"context"
	"errors"
	"fmt"
	"strings"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/controllers/attachment"
	"github.com/ecvolume/ecvolume/controllers/state"
	"github.com/ecvolume/ecvolume/controllers/workload"
	"github.com/ecvolume/ecvolume/internal/base/pki"
	"github.com/ecvolume/ecvolume/internal/cli/summary"
	"github.com/ecvolume/ecvolume/internal/kube/csi/engine"
	"github.com/ecvolume/ecvolume/internal/kube/names"
	"github.com/ecvolume/ecvolume/internal/kube/storage"
)

// A verb is one of ecvolume snapshot's.
type verb string

const (
	create verb = "create"
	remove verb = "delete"
	revert verb = "revert"
)

// A change is one piece of work for the writer.
type change struct {
	verb     verb
	snapshot string
	// cause tells it from every other of its verb.
	cause string
}

func (c change) goal() string { return string(c.verb) + " " + c.cause }

// A writer is one pass's way to change a volume's snapshots.
type writer struct {
	*reconciler
	// volume is nil if there is none.
	volume *v1alpha1.ECVolume
	job    workload.Run
	// engine is nil if the volume has none, or before it was looked for.
	engine          *attachment.Engine
	lookedForEngine bool

	// ahead is the state of an unfinished change that the others wait for, so that a pass starts one Job at most,
	// and waits for an engine once.
	ahead *state.State
	// usesJob is set once a change has a claim to the Job, and waits if anything has to be looked at again.
	usesJob, waits bool
	// held is what the snapshots hold after the last change that succeeded.
	held *int64
}

// findEngine asks the API server. An engine that starts later has a generation above the one in the volume's status.
func (w *writer) findEngine(ctx context.Context) (_ *attachment.Engine, err error) {
	if !w.lookedForEngine {
		w.engine, err = attachment.FindEngine(ctx, w.Live, w.namespace, client.ObjectKeyFromObject(w.volume))
		w.lookedForEngine = err == nil
	}
	return w.engine, err
}

// make takes a step towards a change. The state is ready once that is done.
func (w *writer) make(ctx context.Context, c change) (result summary.Snapshot, s state.State, err error) {
	defer func() {
		if w.waits = w.waits || !s.IsReady(); s.IsReady() && result.Name != "" {
			w.held = &result.SnapshotBytes
		}
	}()
	if c.verb != create && w.job.Reached(c.goal()) && w.job.Summary == "" {
		w.usesJob = true
		return result, state.Ready("Done"), nil
	}
	if answer, ok := workload.Answer[summary.Snapshot](&w.job, c.goal()); ok {
		w.usesJob = true
		return answer, state.Ready("Done"), nil
	}
	if w.ahead != nil && (w.job.Goal != c.goal() || !w.job.Busy()) {
		return result, *w.ahead, nil
	}
	found, err := w.findEngine(ctx)
	switch {
	case err != nil:
		return result, s, err
	case found != nil && c.verb != revert:
		return w.askEngine(ctx, found, c)
	}
	s, err = w.runJob(ctx, c)
	return result, s, err
}

func (w *writer) askEngine(ctx context.Context, found *attachment.Engine, c change) (result summary.Snapshot, _ state.State, _ error) {
	switch {
	case found.OfFirstRelease && c.verb == remove:
		return result, state.Ready("It was never taken"), nil
	case found.OfFirstRelease:
		return result, state.Failed("The volume's engine is of the first release, which has no snapshots. Unmount the volume once, to give it a new one"), nil
	case !found.Serves || found.Address(names.ControlPort) == "":
		if s, blocked := state.Obstacle(w.volume, v1alpha1.ConditionReady); blocked {
			return result, s, nil
		}
		return result, state.Pending("The volume's engine is starting or stopping"), nil
	}
	secret, err := state.Find[corev1.Secret](ctx, w, w.namespace, names.AttachmentSecret(string(w.volume.UID)))
	if secret == nil {
		return result, state.Pending("The volume has no keys yet"), err
	}
	remote := engine.Remote{
		Address: found.Address(names.ControlPort), VolumeID: w.volume.Status.VolumeID,
		Keys: pki.KeyPair{CA: secret.Data[names.CAKey], Cert: secret.Data[names.CertKey], Key: secret.Data[names.KeyKey]},
	}
	call := remote.TakeSnapshot
	if c.verb == remove {
		call = remote.DeleteSnapshot
	}
	switch result, err = call(ctx, c.snapshot); {
	case err == nil:
		return result, state.Ready("Done"), nil
	case errors.Is(err, engine.ErrUnderWay):
		w.ahead = new(state.Pending("The volume's engine is at it"))
		if s, blocked := state.Obstacle(w.volume, v1alpha1.ConditionResponsive); blocked && s.IsFailed() {
			w.ahead = &s
		}
	default:
		w.ahead = new(state.Failed("The engine could not %s snapshot %s: %v", c.verb, c.snapshot, err))
	}
	return result, *w.ahead, nil
}

func (w *writer) runJob(ctx context.Context, c change) (state.State, error) {
	if w.job.Goal != c.goal() || w.job.Ended {
		if s, blocked, err := w.jobObstacle(ctx, c); blocked || err != nil {
			return s, err
		}
	}
	args := []string{"snapshot", string(c.verb), c.snapshot, fmt.Sprint("--max-generation=", w.volume.Status.AttachmentGeneration), "--if-needed"}
	if c.verb == revert {
		args[len(args)-1] = "--no-reclaim"
	}
	s, err := w.Drive(ctx, w.job, workload.Task{
		Goal: c.goal(), Volume: w.volume, Opens: true, Args: args, MoreMemory: workload.MapBytes(&w.volume.Status),
	})
	w.ahead, w.usesJob = &s, true
	return s, err
}

// jobObstacle says why a Job could not write now, or would fence a writer that has no generation.
func (w *writer) jobObstacle(ctx context.Context, c change) (_ state.State, blocked bool, _ error) {
	needed := v1alpha1.ConditionReady
	if c.verb == remove {
		needed = v1alpha1.ConditionReadable // full disks pause writes, but take a deletion
	}
	if s, blocked := state.Obstacle(w.volume, needed); blocked {
		return s, true, nil
	}
	if metav1.HasAnnotation(w.volume.ObjectMeta, v1alpha1.RecoverAnnotation) {
		return state.Pending("The volume is being recovered"), true, nil
	}
	importer, err := state.Find[corev1.Pod](ctx, w.Live, w.volume.Namespace, names.ImportPod(w.volume.Name))
	if importer != nil && !storage.Ended(importer) {
		return state.Pending("Pod %s is importing an image into the volume", importer.Name), true, nil
	}
	return state.State{}, false, err
}

// finish stores what the pass has learnt, and removes a Job that no change wants.
func (w *writer) finish(ctx context.Context) error {
	if w.held != nil && *w.held != w.volume.Status.SnapshotBytes {
		after := w.volume.DeepCopy()
		after.Status.SnapshotBytes = max(*w.held, 0)
		if err := w.Status().Patch(ctx, after, client.MergeFrom(w.volume)); err != nil {
			return err
		}
	}
	// A deletion's Job may be freeing space. A revert that was withdrawn must not happen later.
	if w.waits = w.waits || w.job.Goal != ""; w.usesJob || w.job.Busy() && !strings.HasPrefix(w.job.Goal, string(revert)) {
		return nil
	}
	return w.Remove(ctx, w.job)
}
