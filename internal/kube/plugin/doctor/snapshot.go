package doctor

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/version"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/remotecommand"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

// patience bounds each request, so that a silent node or API server ends as a finding.
const patience = 30 * time.Second

// Exec runs a command in a container.
type Exec func(ctx context.Context, pod *corev1.Pod, container string, command []string, streams remotecommand.StreamOptions) error

// A Cluster is the means to observe one.
type Cluster struct {
	client.Reader
	// Core is the client of the core API group.
	Core rest.Interface
	Exec Exec
	// Namespace is the user's. With Confined, volumes and quotas are looked at only there.
	Namespace string
	Confined  bool
	// Nodes, if any are given, are the only ones that are asked.
	Nodes []string
}

// A Listing is some objects, or why they could not be had.
type Listing[T any] struct {
	Items []T
	Err   error
}

// A Snapshot is what was seen of a cluster.
type Snapshot struct {
	Version version.Info
	// Namespace is the user's.
	Namespace string

	// The installation, in whichever namespace it is.
	Deployments Listing[appsv1.Deployment]
	DaemonSets  Listing[appsv1.DaemonSet]
	SystemPods  Listing[corev1.Pod]
	// SystemEvents are the warnings in that namespace.
	SystemEvents Listing[corev1.Event]
	Drivers      Listing[storagev1.CSIDriver]

	Nodes    Listing[corev1.Node]
	CSINodes Listing[storagev1.CSINode]
	Classes  Listing[storagev1.StorageClass]
	PVs      Listing[corev1.PersistentVolume]

	Volumes Listing[v1alpha1.ECVolume]
	// Elsewhere is why the volumes of other namespaces are not among them, unless the user wanted it so.
	Elsewhere   error
	ShardPods   Listing[corev1.Pod]
	ShardClaims Listing[corev1.PersistentVolumeClaim]
	// Quotas are by namespace: the user's, the installation's and those of the volumes.
	Quotas map[string]Listing[corev1.ResourceQuota]

	// Asked are the nodes that are checked one by one.
	Asked []*NodeFacts
}

// installed selects the objects of the installation.
var installed = client.MatchingLabels{"app.kubernetes.io/name": "ecvolume"}

// Observe changes no object. It fails only if the API server does not answer, or a node is asked for that does not exist.
func Observe(ctx context.Context, c Cluster) (*Snapshot, error) {
	s := &Snapshot{Namespace: c.Namespace}
	if err := getJSON(ctx, c.Core.Get().AbsPath("/version"), &s.Version); err != nil {
		return nil, fmt.Errorf("the API server cannot be asked: %w", err)
	}
	s.Deployments = List[appsv1.Deployment](ctx, c, &appsv1.DeploymentList{}, installed)
	s.DaemonSets = List[appsv1.DaemonSet](ctx, c, &appsv1.DaemonSetList{}, installed)
	s.SystemPods = List[corev1.Pod](ctx, c, &corev1.PodList{}, installed)
	if home := s.Home(); home != "" {
		// Anybody can put our label on a pod of their own.
		s.SystemPods.Items = slices.DeleteFunc(s.SystemPods.Items, func(pod corev1.Pod) bool { return pod.Namespace != home })
		s.SystemEvents = List[corev1.Event](ctx, c, &corev1.EventList{}, client.InNamespace(home), client.MatchingFields{"type": corev1.EventTypeWarning})
	}
	s.Drivers = List[storagev1.CSIDriver](ctx, c, &storagev1.CSIDriverList{})
	s.Nodes = List[corev1.Node](ctx, c, &corev1.NodeList{})
	s.CSINodes = List[storagev1.CSINode](ctx, c, &storagev1.CSINodeList{})
	s.Classes = List[storagev1.StorageClass](ctx, c, &storagev1.StorageClassList{})
	s.PVs = List[corev1.PersistentVolume](ctx, c, &corev1.PersistentVolumeList{})
	s.observeVolumes(ctx, c)
	s.Quotas = map[string]Listing[corev1.ResourceQuota]{}
	for _, namespace := range s.Namespaces() {
		s.Quotas[namespace] = List[corev1.ResourceQuota](ctx, c, &corev1.ResourceQuotaList{}, client.InNamespace(namespace))
	}
	return s, errors.Join(s.askNodes(ctx, c), ctx.Err())
}

func (s *Snapshot) observeVolumes(ctx context.Context, c Cluster) {
	scope := client.InNamespace("")
	if !c.Confined {
		if s.Volumes = List[v1alpha1.ECVolume](ctx, c, &v1alpha1.ECVolumeList{}); apierrors.IsForbidden(s.Volumes.Err) {
			s.Elsewhere = s.Volumes.Err
		}
	}
	if c.Confined || s.Elsewhere != nil {
		scope = client.InNamespace(c.Namespace)
		s.Volumes = List[v1alpha1.ECVolume](ctx, c, &v1alpha1.ECVolumeList{}, scope)
	}
	shards := client.MatchingLabels{names.ManagedByLabel: names.ManagedBy, names.ComponentLabel: names.ShardComponent}
	s.ShardPods = List[corev1.Pod](ctx, c, &corev1.PodList{}, scope, shards)
	s.ShardClaims = List[corev1.PersistentVolumeClaim](ctx, c, &corev1.PersistentVolumeClaimList{}, scope, shards)
}

// Home returns the installation's namespace, or "" if it was not found.
func (s *Snapshot) Home() string {
	if plugin := component(s.DaemonSets.Items, nodeComponent); plugin != nil {
		return plugin.Namespace
	}
	if operator := component(s.Deployments.Items, operatorComponent); operator != nil {
		return operator.Namespace
	}
	return ""
}

// Namespaces returns the user's, the installation's and those of the volumes.
func (s *Snapshot) Namespaces() []string {
	namespaces := []string{s.Namespace, s.Home()}
	for i := range s.Volumes.Items {
		namespaces = append(namespaces, s.Volumes.Items[i].Namespace)
	}
	slices.Sort(namespaces)
	return slices.DeleteFunc(slices.Compact(namespaces), func(name string) bool { return name == "" })
}

// List fills an empty list whose items are of type T, and returns them.
func List[T any](ctx context.Context, reader client.Reader, list client.ObjectList, options ...client.ListOption) Listing[T] {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if err := reader.List(ctx, list, options...); err != nil {
		return Listing[T]{Err: err}
	}
	pointer, err := meta.GetItemsPtr(list)
	items, ok := pointer.(*[]T)
	if !ok {
		return Listing[T]{Err: errors.Join(err, fmt.Errorf("a %T does not hold %T", list, items))}
	}
	return Listing[T]{Items: *items}
}

// object is a pointer to a Kubernetes object of type T.
type object[T any] interface {
	*T
	client.Object
}

func find[T any, P object[T]](items []T, is func(P) bool) P {
	for i := range items {
		if is(&items[i]) {
			return &items[i]
		}
	}
	return nil
}

func named[T any, P object[T]](items []T, name string) P {
	return find(items, func(item P) bool { return item.GetName() == name })
}

func component[T any, P object[T]](items []T, name string) P {
	return find(items, func(item P) bool { return item.GetLabels()[names.ComponentLabel] == name })
}
