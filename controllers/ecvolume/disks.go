package ecvolume

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"

	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/controllers/ecvolume/decide"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/internal/kube/names"
	"github.com/ecvolume/ecvolume/internal/kube/storage"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

// disks looks after the shards' PVCs.
type disks struct {
	*scope
	// storageClass is that of new PVCs.
	storageClass *string
	// cannotGrow is set if the API server refused to let a PVC ask for more.
	cannotGrow decide.Obstacle
}

// observe finds the disks of each shard, and the volume's id and capacity that they imply.
func (d *disks) observe(ctx context.Context) error {
	if err := d.observeStorageClass(ctx); err != nil {
		return err
	}
	if err := d.observeDisks(ctx); err != nil {
		return err
	}
	switch v, status := d.observed, d.report.status; {
	case !v.Formatted:
		// The capacity may change while the PVCs are binding. The volume is formatted for the smallest, and then grows.
		v.Room, v.W = min(cmp.Or(d.provisionedCapacity(), v.Capacity), v.Capacity), minWriteShards(&d.volume.Spec)
	case status.Capacity != nil:
		v.Room = status.Capacity.Value()
	default:
		v.Room = d.provisionedCapacity()
	}
	d.observeID()
	return nil
}

// observeID prefers the id of retained PVCs. A new volume's is its ECVolume's UID, so two passes cannot choose differently.
func (d *disks) observeID() {
	var admitted, others []string
	for disk := range d.observed.Disks {
		if claim := named(d.claims.Items, disk.Name); claim != nil && disk.Admitted {
			admitted = append(admitted, claim.Annotations[idAnnotation])
		} else if claim != nil {
			others = append(others, claim.Annotations[idAnnotation])
		}
	}
	for _, text := range slices.Concat([]string{d.report.status.VolumeID}, admitted, others, []string{string(d.volume.UID)}) {
		if id, err := shardserver.ParseVolumeID(text); err == nil {
			d.id = id
			return
		}
	}
}

func (d *disks) observeDisks(ctx context.Context) error {
	v := d.observed
	for i, reported := range d.report.status.Shards[:min(len(d.report.status.Shards), len(v.Shards))] {
		v.Shards[i].LastIncarnation = int(reported.Incarnation)
	}
	var found []metav1.Object
	for i := range d.claims.Items {
		found = append(found, &d.claims.Items[i])
	}
	for i := range d.pods.Items {
		if pod := &d.pods.Items[i]; named(d.claims.Items, pod.Name) == nil {
			found = append(found, pod)
		}
	}
	for _, object := range found {
		index, incarnation, ok := d.shardOf(object)
		if !ok || index >= len(v.Shards) {
			continue
		}
		shard := &v.Shards[index]
		shard.LastIncarnation = max(shard.LastIncarnation, incarnation)
		if d.spent(object.GetName()) {
			continue
		}
		disk := &decide.Disk{Index: index, Incarnation: incarnation, Name: object.GetName(), Created: object.GetCreationTimestamp().Time}
		if err := d.observeDisk(ctx, disk); err != nil {
			return err
		}
		shard.Disks = append(shard.Disks, disk)
		v.Formatted = v.Formatted || disk.Admitted
	}
	for _, shard := range v.Shards {
		slices.SortFunc(shard.Disks, func(a, b *decide.Disk) int { return a.Incarnation - b.Incarnation })
	}
	return nil
}

func (d *disks) observeDisk(ctx context.Context, disk *decide.Disk) error {
	claim, pod := named(d.claims.Items, disk.Name), d.podOf(disk.Name)
	disk.Health.State = shardset.Unreachable
	if pod != nil {
		disk.Pod = observePod(pod)
	} else if named(d.pods.Items, disk.Name) != nil {
		disk.Pod.State = decide.PodTerminating
	}

	var pv *corev1.PersistentVolume
	var err error
	if claim == nil {
		// The PVC was forced out from under its pod, and took its mark along.
		disk.Claim = decide.ClaimDeleted
		disk.Admitted = podCondition(pod, names.CurrentGate).Reason == admittedReason
	} else {
		if pv, err = d.observeClaim(ctx, claim, disk); err != nil {
			return err
		}
	}
	return nodes{d.scope}.locate(ctx, disk, pod, pv)
}

func (d *disks) observeClaim(ctx context.Context, claim *corev1.PersistentVolumeClaim, disk *decide.Disk) (*corev1.PersistentVolume, error) {
	disk.Admitted = claim.Annotations[admittedAnnotation] != ""
	disk.MoveRequested = claim.Annotations[v1alpha1.ReplaceAnnotation] == "true"
	disk.OtherClass = d.storageClass != nil && claim.Spec.StorageClassName != nil && *d.storageClass != *claim.Spec.StorageClassName
	disk.RequestedBytes, disk.Bytes = claim.Spec.Resources.Requests.Storage().Value(), claim.Status.Capacity.Storage().Value()
	disk.MadeFor, _ = strconv.ParseInt(claim.Annotations[capacityAnnotation], 10, 64)
	disk.Growth = growthOf(claim)

	var pv *corev1.PersistentVolume
	var err error
	if claim.Status.Phase == corev1.ClaimBound {
		if disk.Expandable, err = d.expandable(ctx, claim); err != nil {
			return nil, err
		}
		if pv, err = fetch[corev1.PersistentVolume](ctx, d.api, claim.Spec.VolumeName); err != nil {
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

// provisionedCapacity is the least capacity for which a disk was made, or 0.
func (d *disks) provisionedCapacity() int64 {
	var least int64
	for disk := range d.observed.Disks {
		if disk.MadeFor > 0 {
			least = min(cmp.Or(least, disk.MadeFor), disk.MadeFor)
		}
	}
	return least
}

// observeStorageClass settles the class of new PVCs. The default is named outright, so that it cannot turn into ours later.
func (d *disks) observeStorageClass(ctx context.Context) error {
	var classes storagev1.StorageClassList
	if err := d.api.client.List(ctx, &classes, client.UnsafeDisableDeepCopy); err != nil {
		return err
	}
	d.storageClass = d.volume.Spec.StorageClassName
	if d.storageClass == nil {
		class := storage.Class(classes.Items, nil)
		if class == nil {
			d.observed.NoNewDisks = decide.Obstacle{Reason: "StorageClassNotFound", Message: "The cluster has no default StorageClass. " +
				`Make one the default, or set spec.storageClassName ("" for PVs that have no class).`}
			return nil
		}
		d.storageClass = new(class.Name)
	}
	switch name, class := *d.storageClass, named(classes.Items, *d.storageClass); {
	case name == "":
	case class == nil:
		d.observed.NoNewDisks = decide.Obstacle{Reason: "StorageClassNotFound",
			Message: fmt.Sprintf("StorageClass %q does not exist. Create it, or set spec.storageClassName to one that does.", name)}
	case class.Provisioner == names.Driver:
		d.observed.NoNewDisks = decide.Obstacle{Reason: "StorageClassIsECVolume",
			Message: fmt.Sprintf("StorageClass %q makes ECVolumes, so it cannot hold one's shards. Set spec.storageClassName to a class of plain disks.", name)}
	}
	return nil
}

func (d *disks) expandable(ctx context.Context, claim *corev1.PersistentVolumeClaim) (bool, error) {
	if claim.Spec.StorageClassName == nil {
		return false, nil
	}
	var class storagev1.StorageClass
	err := d.api.client.Get(ctx, types.NamespacedName{Name: *claim.Spec.StorageClassName}, &class, client.UnsafeDisableDeepCopy)
	return class.AllowVolumeExpansion != nil && *class.AllowVolumeExpansion, client.IgnoreNotFound(err)
}
