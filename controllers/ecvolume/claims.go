package ecvolume

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/controllers/ecvolume/decide"
	"github.com/ecvolume/ecvolume/controllers/state"
	"github.com/ecvolume/ecvolume/controllers/workload"
	"github.com/ecvolume/ecvolume/internal/engine/volume"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

// A shard's PVC carries all that is needed to bring the volume back without its ECVolume.
const (
	idAnnotation   = "ecvolume.io/volume-id"
	codeAnnotation = "ecvolume.io/code"
	// capacityAnnotation is the volume's capacity, in bytes, for which the PVC was made.
	capacityAnnotation = "ecvolume.io/capacity"
	// sourceAnnotation is the spec.source that the volume was made from, if any.
	sourceAnnotation = "ecvolume.io/source"
	// admittedAnnotation marks a disk that was formatted or repaired into the volume. One such mark rules out formatting.
	admittedAnnotation = "ecvolume.io/admitted"
)

func (s *subject) code() string {
	return fmt.Sprintf("n: %d, k: %d, t: %d", s.volume.Spec.Shards(), s.volume.Spec.K, s.volume.Spec.T)
}

func (s *subject) source() string {
	text, _ := json.Marshal(s.volume.Spec.Source) // strings always encode
	return string(text)
}

// mismatch finds PVCs that were retained from an ECVolume of this name, and are not what this one asks for.
func (s *subject) mismatch() decide.Obstacle {
	if s.volume.Spec.Source == nil || s.volume.Status.VolumeID != "" || !slices.ContainsFunc(s.claims.Items, func(claim corev1.PersistentVolumeClaim) bool {
		return claim.DeletionTimestamp == nil && claim.Annotations[sourceAnnotation] != s.source()
	}) {
		return s.codeMismatch()
	}
	return decide.Obstacle{Reason: "SourceMismatch", Message: fmt.Sprintf("PVCs were retained from a volume of this name that had another source, or none. To get "+
		"its data back, delete this ECVolume and apply it without a source. To start afresh, delete the PVCs labelled %s=%s.", names.VolumeLabel, s.key.Name)}
}

// codeMismatch finds PVCs that were retained from an ECVolume of this name with another code.
func (s *subject) codeMismatch() decide.Obstacle {
	var mismatch *corev1.PersistentVolumeClaim
	for i := range s.claims.Items {
		claim := &s.claims.Items[i]
		if code := claim.Annotations[codeAnnotation]; code != "" && code != s.code() && claim.DeletionTimestamp == nil &&
			(mismatch == nil || claim.Name < mismatch.Name) {
			mismatch = claim
		}
	}
	if mismatch == nil {
		return decide.Obstacle{}
	}
	return decide.Obstacle{Reason: "CodeMismatch", Message: state.Clip(fmt.Sprintf("PVC %s was retained from a volume with %s. To get its data back, delete this "+
		"ECVolume and apply it with that code. To start afresh, delete the PVCs labelled %s=%s.",
		mismatch.Name, mismatch.Annotations[codeAnnotation], names.VolumeLabel, s.key.Name))}
}

func (d *disks) act(ctx context.Context, plan decide.Plan) {
	justFormatted := d.observed.JustFormatted
	for _, disk := range plan.Admit {
		err := d.patchClaim(ctx, disk.Name, func(claim *corev1.PersistentVolumeClaim) {
			metav1.SetMetaDataAnnotation(&claim.ObjectMeta, admittedAnnotation, "true")
		})
		if d.api.did(err) && justFormatted {
			justFormatted = false
			d.report.event(nil, corev1.EventTypeNormal, "Formatted", fmt.Sprintf("Formatted the shards as volume %s", d.id))
		}
	}
	var rules workload.Allowance
	if len(plan.NewDisks) > 0 {
		var err error
		rules, err = workload.ReadAllowance(ctx, d.api.live, d.key.Namespace)
		d.api.did(err)
	}
	for _, disk := range plan.NewDisks {
		// A pass that does not see this PVC yet arrives at the same name, so there is never a second replacement.
		if claim := d.newClaim(disk, rules); d.api.create(ctx, claim) && disk.Reason != "" {
			replacements.Inc()
			d.report.event(claim, corev1.EventTypeWarning, "ReplacingShard", fmt.Sprintf("Replacing shard %d with %s: %s", disk.Index, claim.Name, disk.Reason))
		}
	}
	for _, removal := range plan.Remove {
		// The PVC goes first. After a crash in between, the pod is still here to be found; the other way round it would be made again.
		claim := named(d.claims.Items, removal.Disk.Name)
		if claim != nil && claim.DeletionTimestamp == nil && !d.api.remove(ctx, claim) {
			continue
		}
		if pod := d.podOf(removal.Disk.Name); pod != nil && !d.api.remove(ctx, pod) && (claim == nil || claim.DeletionTimestamp != nil) {
			continue
		}
		d.report.event(claim, corev1.EventTypeNormal, "ShardRemoved", fmt.Sprintf("Removed %s: %s", removal.Disk.Name, removal.Reason))
	}
	for _, resize := range plan.Resize {
		d.resize(ctx, resize)
	}
}

func (d *disks) newClaim(disk decide.NewDisk, rules workload.Allowance) *corev1.PersistentVolumeClaim {
	// A replacement is made for the capacity in force, so that growth which cannot happen does not block healing.
	capacity := cmp.Or(d.observed.Room, d.observed.Capacity)
	claim := &corev1.PersistentVolumeClaim{
		ObjectMeta: d.shardMeta(disk.Index, disk.Incarnation),
		Spec: corev1.PersistentVolumeClaimSpec{
			AccessModes:      []corev1.PersistentVolumeAccessMode{corev1.ReadWriteOnce},
			StorageClassName: d.storageClass,
			Resources:        corev1.VolumeResourceRequirements{Requests: storageOf(max(diskBytes(d.observed, capacity), d.observed.DiskBytesForData(), rules.LeastStorage()))},
		},
	}
	// With an owner, a cascading delete would defeat Retain.
	claim.OwnerReferences = nil
	claim.Annotations = map[string]string{idAnnotation: d.id.String(), codeAnnotation: d.code(), capacityAnnotation: strconv.FormatInt(capacity, 10)}
	if d.volume.Spec.Source != nil {
		claim.Annotations[sourceAnnotation] = d.source()
	}
	return claim
}

func storageOf(bytes int64) corev1.ResourceList {
	return corev1.ResourceList{corev1.ResourceStorage: *resource.NewQuantity(bytes, resource.BinarySI)}
}

func (d *disks) patchClaim(ctx context.Context, name string, change func(*corev1.PersistentVolumeClaim)) error {
	before := named(d.claims.Items, name)
	if before == nil {
		return apierrors.NewNotFound(corev1.Resource("persistentvolumeclaims"), name)
	}
	after := before.DeepCopy()
	change(after)
	return d.api.client.Patch(ctx, after, client.MergeFromWithOptions(before, client.MergeFromWithOptimisticLock{}))
}

// diskBytes is the size of a shard's PVC.
func diskBytes(v *decide.Volume, capacity int64) int64 {
	return decide.DiskFor(volume.ShardBytes(capacity, v.K, v.SparePercent))
}
