package attachment

import (
	"cmp"
	"context"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller"
	"sigs.k8s.io/controller-runtime/pkg/handler"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/base/pki"
	"github.com/ecvolume/ecvolume/internal/kube/csi"
	"github.com/ecvolume/ecvolume/internal/kube/csi/engine"
	"github.com/ecvolume/ecvolume/internal/kube/csi/orders"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

// maxSealed keeps a node's orders within an annotation. The rest follow once those are obeyed.
const maxSealed = 16

// A dispatcher writes each node's orders, from the records of its attachments. So a node gets the keys of no other volume.
type dispatcher struct {
	client.Client
	Options
}

func (d *dispatcher) setup(manager ctrl.Manager) error {
	nodes := func(of func(context.Context, client.Object) []string) handler.EventHandler {
		return handler.EnqueueRequestsFromMapFunc(func(ctx context.Context, object client.Object) (requests []ctrl.Request) {
			for _, node := range of(ctx, object) {
				if node != "" {
					requests = append(requests, ctrl.Request{NamespacedName: client.ObjectKey{Name: node}})
				}
			}
			return requests
		})
	}
	return ctrl.NewControllerManagedBy(manager).
		Named("orders").
		WithOptions(controller.Options{MaxConcurrentReconciles: workers}).
		Watches(&corev1.Pod{}, nodes(func(_ context.Context, pod client.Object) []string { return []string{d.nodeOfKeeper(pod)} })).
		Watches(&storagev1.VolumeAttachment{}, nodes(func(_ context.Context, attachment client.Object) []string { return nodeOf(attachment) })).
		Watches(&v1alpha1.ECVolume{}, nodes(func(ctx context.Context, volume client.Object) []string {
			return d.nodesOf(ctx, client.ObjectKeyFromObject(volume))
		})).
		Watches(&corev1.Secret{}, nodes(func(ctx context.Context, secret client.Object) []string {
			volume, _ := VolumeOf(secret)
			return d.nodesOf(ctx, volume)
		})).
		Complete(d)
}

func (d *dispatcher) nodesOf(ctx context.Context, volume client.ObjectKey) (nodes []string) {
	attachments, err := listIndexed(ctx, d, volume)
	if err != nil {
		ctrl.LoggerFrom(ctx).Error(err, "Cannot list VolumeAttachments")
	}
	for i := range attachments {
		nodes = append(nodes, attachments[i].Spec.NodeName)
	}
	return nodes
}

func (d *dispatcher) Reconcile(ctx context.Context, node ctrl.Request) (ctrl.Result, error) {
	k, err := findKeeper(ctx, d, d.Namespace, node.Name)
	if k == nil || err != nil {
		return ctrl.Result{}, err
	}
	next, err := d.ordersFor(ctx, k)
	text := orders.Encode(next)
	if err != nil || text == k.Annotations[orders.Annotation] || text == orders.Encode(orders.Orders{Term: next.Term}) && k.orders.Term == 0 {
		return ctrl.Result{}, err
	}
	patch := lockedPatch(k.Pod)
	metav1.SetMetaDataAnnotation(&k.ObjectMeta, orders.Annotation, text)
	if err = d.Patch(ctx, k.Pod, patch); apierrors.IsConflict(err) {
		return ctrl.Result{RequeueAfter: staleCacheDelay}, nil
	}
	return ctrl.Result{}, client.IgnoreNotFound(err)
}

func (d *dispatcher) ordersFor(ctx context.Context, k *keeper) (orders.Orders, error) {
	var attachments storagev1.VolumeAttachmentList
	if err := d.List(ctx, &attachments, client.MatchingFields{nodeIndex: k.Spec.NodeName}); err != nil {
		return orders.Orders{}, err
	}
	slices.SortFunc(attachments.Items, func(a, b storagev1.VolumeAttachment) int { return cmp.Compare(a.Name, b.Name) })
	next, fates := orders.Orders{Term: k.report.Term}, map[orders.EngineID]fate{}
	for i := range attachments.Items {
		attachment := &attachments.Items[i]
		record := recordOf(attachment)
		if record == nil || attachment.Spec.Attacher != names.Driver {
			continue
		}
		if fates[record.id(attachment)] = record.Fate; record.Fate == abandoned || len(next.Run) == maxSealed {
			continue
		}
		sealed, err := d.orderFor(ctx, k, attachment, record)
		if err != nil {
			return next, err
		}
		if sealed != nil {
			next.Run = append(next.Run, *sealed)
		}
	}
	for _, engine := range k.report.Engines {
		switch fate, known := fates[engine.ID]; {
		case fate == abandoned:
			next.Abandon = append(next.Abandon, engine.ID)
		case fate == stopped || !known:
			next.Stop = append(next.Stop, engine.ID)
		}
	}
	return next, nil
}

// orderFor returns nil if the keeper has what it needs, or is to do without.
func (d *dispatcher) orderFor(ctx context.Context, k *keeper, attachment *storagev1.VolumeAttachment, record *record) (*orders.Sealed, error) {
	id := record.id(attachment)
	there := k.report.Find(id)
	// An engine that has served and is gone took its disk with it. One that stops still has to follow its shards.
	if there == nil && (record.Fate != running || len(attachment.Status.AttachmentMetadata) > 0) || there != nil && there.Ended != "" {
		return nil, nil
	}
	spec, err := d.specFor(ctx, attachment, record)
	if spec == nil {
		return nil, err
	}
	digest := orders.Digest(orders.Encode(*spec))
	if there != nil && there.Spec == digest {
		return nil, nil
	}
	if given := k.orders.Find(id); given != nil && given.Digest == digest {
		return given, nil
	}
	sealed, err := spec.Seal(id, k.report.Key)
	return &sealed, err
}

// specFor returns nil while a part is missing. A lost status must not take the addresses from an engine that is working.
func (d *dispatcher) specFor(ctx context.Context, attachment *storagev1.VolumeAttachment, record *record) (*orders.Spec, error) {
	key, _ := VolumeOf(attachment)
	volume, err := find[v1alpha1.ECVolume](ctx, d, key)
	if volume == nil || volume.Status.VolumeID == "" {
		return nil, err
	}
	secret, err := find[corev1.Secret](ctx, d, client.ObjectKey{Namespace: d.Namespace, Name: names.AttachmentSecret(string(volume.UID))})
	if secret == nil {
		return nil, err
	}
	return &orders.Spec{
		Handle: csi.Handle(key), VolumeID: volume.Status.VolumeID, Generation: record.Generation, Config: configOf(volume),
		Keys: pki.KeyPair{CA: secret.Data[names.CAKey], Cert: secret.Data[names.CertKey], Key: secret.Data[names.KeyKey]},
	}, nil
}

// configOf goes to a privileged pod, so it takes nothing but numbers from the spec.
func configOf(volume *v1alpha1.ECVolume) string {
	mount := volume.Spec.Mount
	config := engine.Config{Shards: volume.Status.Addresses(), TrimInterval: durationOf(mount.TrimInterval)}
	config.Limits.IOPS, config.Limits.Deadline = int64(mount.MaxIOPS), durationOf(mount.IODeadline)
	if mount.MaxBandwidth != nil {
		config.Limits.Bandwidth = mount.MaxBandwidth.Value()
	}
	if volume.Status.Capacity != nil {
		config.Capacity = volume.Status.Capacity.Value()
	}
	return config.String()
}

func durationOf(optional *metav1.Duration) time.Duration {
	return cmp.Or(optional, &metav1.Duration{}).Duration
}
