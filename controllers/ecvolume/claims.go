package ecvolume

import (
	"cmp"
	"context"
	"fmt"
	"strconv"

	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/controllers/ecvolume/decide"
	"github.com/ecvolume/ecvolume/internal/engine/volume"
	"github.com/ecvolume/ecvolume/internal/kube/names"
	"github.com/ecvolume/ecvolume/internal/kube/storage"
)

// A shard's PVC carries all that is needed to bring the volume back without its ECVolume.
const (
	idAnnotation   = "ecvolume.io/volume-id"
	codeAnnotation = "ecvolume.io/code"
	// capacityAnnotation is the volume's capacity, in bytes, for which the PVC was made.
	capacityAnnotation = "ecvolume.io/capacity"
	// admittedAnnotation marks a disk that was formatted or repaired into the volume. One such mark rules out formatting.
	admittedAnnotation = "ecvolume.io/admitted"
)

func (p *pass) code() string {
	return fmt.Sprintf("n: %d, k: %d, t: %d", p.volume.Spec.Shards(), p.volume.Spec.K, p.volume.Spec.T)
}

// codeMismatch finds PVCs that were retained from an ECVolume of this name with another code.
func (p *pass) codeMismatch() decide.Obstacle {
	var mismatch *corev1.PersistentVolumeClaim
	for i := range p.claims.Items {
		claim := &p.claims.Items[i]
		if code := claim.Annotations[codeAnnotation]; code != "" && code != p.code() && claim.DeletionTimestamp == nil &&
			(mismatch == nil || claim.Name < mismatch.Name) {
			mismatch = claim
		}
	}
	if mismatch == nil {
		return decide.Obstacle{}
	}
	return decide.Obstacle{Reason: "CodeMismatch", Message: clip(fmt.Sprintf("PVC %s was retained from a volume with %s. To get its data back, delete this "+
		"ECVolume and apply it with that code. To start afresh, delete the PVCs labelled %s=%s.",
		mismatch.Name, mismatch.Annotations[codeAnnotation], names.VolumeLabel, p.key.Name))}
}

// provisionedCapacity is the least capacity for which a disk was made, or 0.
func (p *pass) provisionedCapacity() int64 {
	var least int64
	for disk := range p.disks {
		if claim := named(p.claims.Items, disk.Name); claim != nil {
			if capacity, err := strconv.ParseInt(claim.Annotations[capacityAnnotation], 10, 64); err == nil && capacity > 0 {
				least = min(cmp.Or(least, capacity), capacity)
			}
		}
	}
	return least
}

// diskBytes is the size of a shard's PVC. A file system keeps part of it for its journal, its tables and root.
func (p *pass) diskBytes(capacity int64) int64 {
	const mebibyte, fixedOverhead = 1 << 20, 64 << 20
	files := volume.ShardBytes(capacity, int(p.volume.Spec.K), p.sparePercent)
	return (files + files/10 + fixedOverhead + mebibyte - 1) / mebibyte * mebibyte
}

func (p *pass) newClaim(disk decide.NewDisk) *corev1.PersistentVolumeClaim {
	// A replacement is made for the capacity in force, so that growth which cannot happen does not block healing.
	capacity := cmp.Or(p.observed.Room, p.observed.Capacity)
	claim := &corev1.PersistentVolumeClaim{
		ObjectMeta: p.shardMeta(disk.Index, disk.Incarnation),
		Spec: corev1.PersistentVolumeClaimSpec{
			AccessModes:      []corev1.PersistentVolumeAccessMode{corev1.ReadWriteOnce},
			StorageClassName: p.storageClass,
			Resources:        corev1.VolumeResourceRequirements{Requests: storageOf(p.diskBytes(capacity))},
		},
	}
	// With an owner, a cascading delete would defeat Retain.
	claim.OwnerReferences = nil
	claim.Annotations = map[string]string{idAnnotation: p.id.String(), codeAnnotation: p.code(), capacityAnnotation: strconv.FormatInt(capacity, 10)}
	return claim
}

func storageOf(bytes int64) corev1.ResourceList {
	return corev1.ResourceList{corev1.ResourceStorage: *resource.NewQuantity(bytes, resource.BinarySI)}
}

func (p *pass) patchClaim(ctx context.Context, name string, change func(*corev1.PersistentVolumeClaim)) bool {
	before := named(p.claims.Items, name)
	if before == nil {
		return false
	}
	after := before.DeepCopy()
	change(after)
	return p.did(p.client.Patch(ctx, after, client.MergeFromWithOptions(before, client.MergeFromWithOptimisticLock{})))
}

// observeStorageClass settles the class of new PVCs. The default is named outright, so that it cannot turn into ours later.
func (p *pass) observeStorageClass(ctx context.Context) error {
	var classes storagev1.StorageClassList
	if err := p.client.List(ctx, &classes, client.UnsafeDisableDeepCopy); err != nil {
		return err
	}
	p.storageClass = p.volume.Spec.StorageClassName
	if p.storageClass == nil {
		class := storage.Class(classes.Items, nil)
		if class == nil {
			p.observed.NoNewDisks = decide.Obstacle{Reason: "StorageClassNotFound", Message: "The cluster has no default StorageClass. " +
				`Make one the default, or set spec.storageClassName ("" for PVs that have no class).`}
			return nil
		}
		p.storageClass = new(class.Name)
	}
	switch name, class := *p.storageClass, named(classes.Items, *p.storageClass); {
	case name == "":
	case class == nil:
		p.observed.NoNewDisks = decide.Obstacle{Reason: "StorageClassNotFound",
			Message: fmt.Sprintf("StorageClass %q does not exist. Create it, or set spec.storageClassName to one that does.", name)}
	case class.Provisioner == names.Driver:
		p.observed.NoNewDisks = decide.Obstacle{Reason: "StorageClassIsECVolume",
			Message: fmt.Sprintf("StorageClass %q makes ECVolumes, so it cannot hold one's shards. Set spec.storageClassName to a class of plain disks.", name)}
	}
	return nil
}

func (p *pass) expandable(ctx context.Context, claim *corev1.PersistentVolumeClaim) (bool, error) {
	if claim.Spec.StorageClassName == nil {
		return false, nil
	}
	var class storagev1.StorageClass
	err := p.client.Get(ctx, types.NamespacedName{Name: *claim.Spec.StorageClassName}, &class, client.UnsafeDisableDeepCopy)
	return class.AllowVolumeExpansion != nil && *class.AllowVolumeExpansion, client.IgnoreNotFound(err)
}
