package ecvolume

import (
	"context"
	"maps"
	"sync"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/controllers/ecvolume/decide"
)

// holdNode are the annotations by which a pod keeps the cluster autoscaler and Karpenter from removing its node.
var holdNode = map[string]string{
	"cluster-autoscaler.kubernetes.io/safe-to-evict": "false",
	"karpenter.sh/do-not-disrupt":                    "true",
}

// markForAutoscalers has a shard's pod hold its node, unless its disk can move or its owner says otherwise.
func (t *template) markForAutoscalers(annotations map[string]string, disk *decide.Disk) {
	for key, value := range holdNode {
		switch _, chosen := t.volume.Spec.PodAnnotations[key]; {
		case chosen:
		case disk.Movable:
			delete(annotations, key)
		default:
			annotations[key] = value
		}
	}
}

// holdNodes marks running pods in place, since whether a disk can move is known only once it is bound.
func (p *pods) holdNodes(ctx context.Context) {
	for disk := range p.observed.Disks {
		before := p.podOf(disk.Name)
		if before == nil || before.DeletionTimestamp != nil || disk.Claim != decide.ClaimBound {
			continue
		}
		annotations := labels.Merge(before.Annotations, nil)
		if p.template.markForAutoscalers(annotations, disk); !maps.Equal(annotations, before.Annotations) {
			after := before.DeepCopy()
			after.Annotations = annotations
			p.api.did(p.api.client.Patch(ctx, after, client.MergeFrom(before)))
		}
	}
}

// karpenter knows whether the cluster has Karpenter, which makes no node for a pod whose affinity names one.
type karpenter struct {
	mu      sync.Mutex
	found   bool
	checked time.Time
}

// present asks the API server at most once a minute. After an error the last answer stands.
func (k *karpenter) present(kinds meta.RESTMapper, now time.Time) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	if now.Sub(k.checked) >= time.Minute {
		k.checked = now
		if _, err := kinds.RESTMapping(schema.GroupKind{Group: "karpenter.sh", Kind: "NodePool"}); err == nil || meta.IsNoMatchError(err) {
			k.found = err == nil
		}
	}
	return k.found
}
