package attachment

import (
	"context"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/internal/kube/csi/orders"
	"github.com/ecvolume/ecvolume/internal/kube/names"
	"github.com/ecvolume/ecvolume/internal/kube/storage"
)

// A keeper is the pod that runs a node's engines, by its own last word.
type keeper struct {
	*corev1.Pod
	report orders.Report
	// orders are zero unless they are for the report's term. obeyed means that the report has taken them in.
	orders orders.Orders
	obeyed bool
}

// findKeeper returns nil if no pod on the node says that it is one. During an upgrade two may.
func findKeeper(ctx context.Context, reader client.Reader, namespace, node string) (found *keeper, _ error) {
	var pods corev1.PodList
	err := reader.List(ctx, &pods, client.InNamespace(namespace), client.MatchingFields{nodeIndex: node},
		client.MatchingLabels{names.ComponentLabel: names.EnginesComponent})
	for i := range pods.Items {
		pod := &pods.Items[i]
		report := orders.Decode[orders.Report](pod.Annotations[orders.ReportAnnotation])
		if report.Term != 0 && !storage.Ended(pod) && (found == nil || report.Term > found.report.Term) {
			found = &keeper{Pod: pod, report: report, obeyed: true}
		}
	}
	if found != nil {
		text := found.Annotations[orders.Annotation]
		if given := orders.Decode[orders.Orders](text); given.Term == found.report.Term {
			found.orders, found.obeyed = given, found.report.Obeyed == orders.Digest(text)
		}
	}
	return found, err
}

// lacks reports whether an engine is neither there nor about to be.
func (k *keeper) lacks(id orders.EngineID) bool {
	return k.obeyed && k.report.Find(id) == nil && k.orders.Find(id) == nil
}

// nodeOfKeeper believes labels only in the operator's own namespace, where no tenant can make a pod.
func (o Options) nodeOfKeeper(object client.Object) string {
	if object.GetNamespace() != o.Namespace || object.GetLabels()[names.ComponentLabel] != names.EnginesComponent {
		return ""
	}
	return object.(*corev1.Pod).Spec.NodeName
}
