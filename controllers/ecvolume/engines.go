package ecvolume

import (
	"cmp"
	"context"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"
	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/controllers/attachment"
	"github.com/ecvolume/ecvolume/controllers/ecvolume/decide"
	"github.com/ecvolume/ecvolume/controllers/state"
	"github.com/ecvolume/ecvolume/internal/base/pause"
	"github.com/ecvolume/ecvolume/internal/kube/csi/engine"
	"github.com/ecvolume/ecvolume/internal/kube/names"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

const (
	// engineField indexes VolumeAttachments, and the first release's attachment pods, by the namespace and name of their ECVolume.
	engineField = "engine"

	enginePeriod = 2 * time.Second
	// unheardPeriod is for an engine that has long not answered, and may never.
	unheardPeriod = 15 * time.Second
	engineTimeout = 3 * time.Second
	// engineRate bounds the questions per second, and stretches the periods beyond 200 mounted volumes.
	// Times engineTimeout, it also bounds the connections that silent engines hold.
	engineRate = 100
)

// reportEngine sets the condition Responsive, and the snapshots' size, from what the volume's engine last said.
func (p *pass) reportEngine(ctx context.Context) error {
	var (
		attachments storagev1.VolumeAttachmentList
		pods        corev1.PodList
	)
	for _, list := range []client.ObjectList{&attachments, &pods} {
		if err := p.api.client.List(ctx, list, client.MatchingFields{engineField: p.key.String()}, client.UnsafeDisableDeepCopy); err != nil {
			return err
		}
	}
	if address := attachment.LatestEngine(attachments.Items, pods.Items).Address(names.MetricsPort); address != "" {
		heard := p.operator.engines.ask(p.key, engineTarget{address, p.id})
		cmp.Or(heard.news.Load(), &decide.EngineNews{}).Report(p.report.status)
		if held := heard.snapshotBytes.Load(); held != nil && len(p.report.status.Snapshots) > 0 {
			p.report.status.SnapshotBytes = max(*held, 0)
		}
		return nil
	}
	p.operator.engines.forget(p.key)
	meta.RemoveStatusCondition(&p.report.status.Conditions, v1alpha1.ConditionResponsive)
	return nil
}

// volumeOfEngine believes a pod's labels only in the operator's own namespace, where no tenant can make a pod.
func (r *reconciler) volumeOfEngine(object client.Object) (types.NamespacedName, bool) {
	volume, ok := attachment.VolumeOf(object)
	if _, isAttachment := object.(*storagev1.VolumeAttachment); isAttachment {
		return volume, ok
	}
	return volume, ok && object.GetNamespace() == r.Namespace && object.GetLabels()[names.ComponentLabel] == names.AttachmentComponent
}

func (r *reconciler) indexEngine(object client.Object) []string {
	if volume, ok := r.volumeOfEngine(object); ok {
		return []string{volume.String()}
	}
	return nil
}

func (r *reconciler) requestVolumeOfEngine(_ context.Context, object client.Object) []reconcile.Request {
	if volume, ok := r.volumeOfEngine(object); ok {
		return []reconcile.Request{{NamespacedName: volume}}
	}
	return nil
}

type engineTarget struct {
	address string
	volume  shardserver.VolumeID
}

// engineWatcher asks each engine what it waits for, in a goroutine of its own, and wakes the controller only with news.
// Waits come and go too often for the API server, and an engine cannot tell its shards when it is cut off from them.
type engineWatcher struct {
	askWait func(context.Context, string, shardserver.VolumeID) (engine.Wait, error)
	turns   *rate.Limiter

	errands[engineTarget, engineAnswers]
}

type engineAnswers struct {
	news atomic.Pointer[decide.EngineNews]
	// snapshotBytes changes with every write, so it wakes nobody.
	snapshotBytes atomic.Pointer[int64]
}

func newEngineWatcher() *engineWatcher {
	w := &engineWatcher{askWait: engine.AskWait, turns: rate.NewLimiter(engineRate, 1)}
	w.name, w.run = "engines' waits", w.watch
	return w
}

func (w *engineWatcher) watch(ctx context.Context, target engineTarget, latest *engineAnswers, wake func()) {
	var listener decide.EngineListener
	for w.turns.Wait(ctx) == nil {
		before := listener.News
		if wait, err := w.waitOf(ctx, target, latest); err != nil {
			listener.Miss(time.Now())
		} else {
			listener.Hear(time.Now(), wait)
		}
		if news := listener.News; news != before {
			latest.news.Store(&news)
			wake()
		}
		period := enginePeriod
		if listener.News.Status == metav1.ConditionUnknown {
			period = unheardPeriod
		}
		if pause.For(ctx, period) != nil {
			return
		}
	}
}

func (w *engineWatcher) waitOf(ctx context.Context, target engineTarget, latest *engineAnswers) (decide.Obstacle, error) {
	ctx, cancel := context.WithTimeout(ctx, engineTimeout)
	defer cancel()
	wait, err := w.askWait(ctx, target.address, target.volume)
	latest.snapshotBytes.Store(wait.SnapshotBytes)
	if err != nil || wait.Reason == "" {
		return decide.Obstacle{}, err
	}
	return decide.Obstacle{Reason: engine.StatusReason(wait.Reason), Message: state.Clip("I/O is waiting: " + wait.Words)}, nil
}
