package ecvolume

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"slices"
	"strconv"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/controllers/ecvolume/decide"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/internal/kube/names"
	"github.com/ecvolume/ecvolume/internal/kube/storage"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// observe fills p.observed with all that the API server knows.
func (p *pass) observe(ctx context.Context) error {
	spec := &p.volume.Spec
	p.sparePercent = int(spec.SparePercent)
	p.observed = decide.Volume{
		Now:          time.Now(),
		K:            int(spec.K),
		W:            cmp.Or(int(p.status.MinWriteShards), p.minWriteShards()),
		Shards:       make([]decide.Shard, spec.Shards()),
		Formatted:    p.status.VolumeID != "",
		Deleting:     p.volume.DeletionTimestamp != nil,
		GracePeriod:  duration(spec.Repair.NodeLossGracePeriod),
		Capacity:     spec.Capacity.Value(),
		Created:      p.volume.CreationTimestamp.Time,
		ScrubRequest: clip(p.volume.Annotations[v1alpha1.ScrubAnnotation]),

		ScrubInterval: duration(spec.Scrub.Interval),
	}
	v := &p.observed
	v.ReadableSince = v.Now
	if readable := meta.FindStatusCondition(p.status.Conditions, v1alpha1.ConditionReadable); readable != nil && readable.Status == metav1.ConditionTrue {
		v.ReadableSince = readable.LastTransitionTime.Time
	}
	if err := p.observeStorageClass(ctx); err != nil {
		return err
	}
	if err := p.observeDisks(ctx); err != nil {
		return err
	}
	switch {
	case !v.Formatted:
		// The capacity may be raised while the PVCs are binding. The volume is formatted for the smallest, and then grows.
		v.Room, v.W = cmp.Or(p.provisionedCapacity(), v.Capacity), p.minWriteShards()
	case p.status.Capacity != nil:
		v.Room = p.status.Capacity.Value()
	default:
		v.Room = p.provisionedCapacity()
	}
	p.observeID()
	return p.observeJobs(ctx)
}

func (p *pass) minWriteShards() int {
	spec := &p.volume.Spec
	return cmp.Or(int(spec.MinWriteShards), shardset.DefaultMinWriteShards(spec.Shards(), int(spec.K), int(spec.MaxShardsPerDomain)))
}

func duration(d *metav1.Duration) time.Duration {
	if d == nil {
		return 0
	}
	return d.Duration
}

// observeID prefers the id of retained PVCs. A new volume's is its ECVolume's UID, so two passes cannot choose differently.
func (p *pass) observeID() {
	var admitted, others []string
	for disk := range p.disks {
		if claim := named(p.claims.Items, disk.Name); claim != nil && disk.Admitted {
			admitted = append(admitted, claim.Annotations[idAnnotation])
		} else if claim != nil {
			others = append(others, claim.Annotations[idAnnotation])
		}
	}
	for _, text := range slices.Concat([]string{p.status.VolumeID}, admitted, others, []string{string(p.volume.UID)}) {
		if id, err := shardserver.ParseVolumeID(text); err == nil {
			p.id = id
			return
		}
	}
}

func (p *pass) disks(yield func(*decide.Disk) bool) {
	for _, shard := range p.observed.Shards {
		for _, disk := range shard.Disks {
			if !yield(disk) {
				return
			}
		}
	}
}

func (p *pass) observeDisks(ctx context.Context) error {
	v := &p.observed
	for i, reported := range p.status.Shards[:min(len(p.status.Shards), len(v.Shards))] {
		v.Shards[i].LastIncarnation = int(reported.Incarnation)
	}
	var found []metav1.Object
	for i := range p.claims.Items {
		found = append(found, &p.claims.Items[i])
	}
	for i := range p.pods.Items {
		if pod := &p.pods.Items[i]; named(p.claims.Items, pod.Name) == nil {
			found = append(found, pod)
		}
	}
	for _, object := range found {
		index, incarnation, ok := p.shardOf(object)
		if !ok || index >= len(v.Shards) {
			continue
		}
		shard := &v.Shards[index]
		shard.LastIncarnation = max(shard.LastIncarnation, incarnation)
		if p.spent(object.GetName()) {
			continue
		}
		disk := &decide.Disk{Index: index, Incarnation: incarnation, Name: object.GetName(), Created: object.GetCreationTimestamp().Time}
		if err := p.observeDisk(ctx, disk); err != nil {
			return err
		}
		shard.Disks = append(shard.Disks, disk)
		v.Formatted = v.Formatted || disk.Admitted
	}
	for _, shard := range v.Shards {
		slices.SortFunc(shard.Disks, func(a, b *decide.Disk) int { return a.Incarnation - b.Incarnation })
	}
	template := p.templateHash()
	for disk := range p.disks {
		if pod := p.podOf(disk.Name); pod != nil {
			disk.Pod.Outdated = pod.Annotations[templateAnnotation] != template
			disk.Pod.Misplaced = disk.Pod.State == decide.PodUnschedulable &&
				pod.Annotations[placementAnnotation] != p.shardPod(disk).Annotations[placementAnnotation]
		}
	}
	return nil
}

func (p *pass) shardOf(object metav1.Object) (index, incarnation int, ok bool) {
	index, indexErr := strconv.Atoi(object.GetLabels()[names.IndexLabel])
	incarnation, incarnationErr := strconv.Atoi(object.GetLabels()[names.IncarnationLabel])
	return index, incarnation, indexErr == nil && incarnationErr == nil && index >= 0 &&
		object.GetName() == names.Shard(p.key.Name, index, incarnation)
}

// podOf returns a disk's pod. One left by an earlier ECVolume of this name has the wrong certificates and does not count.
func (p *pass) podOf(name string) *corev1.Pod {
	if pod := named(p.pods.Items, name); pod != nil && p.owns(pod) {
		return pod
	}
	return nil
}

// spent reports whether a disk can never serve again: no pod can start on a deleted PVC.
func (p *pass) spent(name string) bool {
	claim, pod := named(p.claims.Items, name), p.podOf(name)
	return (claim == nil || claim.DeletionTimestamp != nil) && (pod == nil || pod.DeletionTimestamp != nil || pod.Spec.NodeName == "")
}

func (p *pass) observeDisk(ctx context.Context, disk *decide.Disk) error {
	claim, pod := named(p.claims.Items, disk.Name), p.podOf(disk.Name)
	disk.Health.State = shardset.Unreachable
	if pod != nil {
		disk.Pod = observePod(pod)
	} else if named(p.pods.Items, disk.Name) != nil {
		disk.Pod.State = decide.PodTerminating
	}

	var pv *corev1.PersistentVolume
	var err error
	if claim == nil {
		// The PVC was forced out from under its pod, and took its mark along.
		disk.Claim = decide.ClaimDeleted
		disk.Admitted = podCondition(pod, names.CurrentGate).Reason == admittedReason
	} else {
		if pv, err = p.observeClaim(ctx, claim, disk); err != nil {
			return err
		}
	}
	disk.Node, err = p.observeNode(ctx, pod, pv)
	return err
}

func (p *pass) observeClaim(ctx context.Context, claim *corev1.PersistentVolumeClaim, disk *decide.Disk) (*corev1.PersistentVolume, error) {
	disk.Admitted = claim.Annotations[admittedAnnotation] != ""
	disk.MoveRequested = claim.Annotations[v1alpha1.ReplaceAnnotation] == "true"
	disk.OtherClass = p.storageClass != nil && claim.Spec.StorageClassName != nil && *p.storageClass != *claim.Spec.StorageClassName
	disk.RequestedBytes, disk.Bytes = claim.Spec.Resources.Requests.Storage().Value(), claim.Status.Capacity.Storage().Value()

	var pv *corev1.PersistentVolume
	var err error
	if claim.Status.Phase == corev1.ClaimBound {
		if disk.Expandable, err = p.expandable(ctx, claim); err != nil {
			return nil, err
		}
		if pv, err = fetch[corev1.PersistentVolume](ctx, p.reconciler, claim.Spec.VolumeName); err != nil {
			return nil, fmt.Errorf("reading the PV of %s: %w", claim.Name, err)
		}
	}
	switch {
	case claim.DeletionTimestamp != nil:
		disk.Claim = decide.ClaimDeleted
	case claim.Status.Phase == corev1.ClaimLost, claim.Status.Phase == corev1.ClaimBound && pv == nil:
		disk.Claim = decide.ClaimLost
	case pv == nil:
		disk.Claim = decide.ClaimUnbound
	case pv.DeletionTimestamp != nil:
		disk.Claim = decide.VolumeDeleted
	default:
		disk.Claim = decide.ClaimBound
	}
	return pv, nil
}

// fetch returns a cluster-scoped object, or nil. Absence starts a replacement, so the cache's word for it is not enough.
func fetch[T any, P objectPointer[T]](ctx context.Context, r *reconciler, name string) (P, error) {
	object := P(new(T))
	err := r.client.Get(ctx, types.NamespacedName{Name: name}, object)
	if apierrors.IsNotFound(err) {
		err = r.live.Get(ctx, types.NamespacedName{Name: name}, object)
	}
	if apierrors.IsNotFound(err) {
		return nil, nil
	}
	return object, err
}

func observePod(pod *corev1.Pod) decide.Pod {
	var observed decide.Pod
	switch ready := podCondition(pod, corev1.ContainersReady); {
	case pod.DeletionTimestamp != nil:
		observed.State = decide.PodTerminating
	case storage.Ended(pod):
		observed.State = decide.PodEnded
	case pod.Spec.NodeName == "" && podCondition(pod, corev1.PodScheduled).Reason == corev1.PodReasonUnschedulable:
		observed.State = decide.PodUnschedulable
	case pod.Spec.NodeName == "":
		observed.State = decide.PodUnscheduled
	case ready.Status == corev1.ConditionTrue:
		observed.State = decide.PodRunning
		if gate := podCondition(pod, names.CurrentGate); gate.Message == silentMessage {
			observed.SilentSince = gate.LastTransitionTime.Time
		}
	default:
		observed.State, observed.SilentSince = decide.PodStarting, cmp.Or(ready.LastTransitionTime.Time, pod.CreationTimestamp.Time)
	}
	if pod.Status.PodIP != "" && !storage.Ended(pod) {
		observed.Address = net.JoinHostPort(pod.Status.PodIP, strconv.Itoa(names.ShardPort))
	}
	return observed
}

func podCondition(pod *corev1.Pod, kind corev1.PodConditionType) corev1.PodCondition {
	for _, condition := range pod.Status.Conditions {
		if condition.Type == kind {
			return condition
		}
	}
	return corev1.PodCondition{}
}
