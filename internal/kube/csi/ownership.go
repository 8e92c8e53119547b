package csi

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"slices"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
)

// PVName names the PV that is made with a volume, by the provisioner or by the operator.
func PVName(volume *v1alpha1.ECVolume) string {
	if IsProvisioned(volume) {
		return volume.Name
	}
	sum := sha256.Sum256([]byte(Handle(client.ObjectKeyFromObject(volume))))
	return fmt.Sprintf("ecvolume-%x", sum[:16])
}

// Ownership divides the PVs that have one volume's handle.
type Ownership struct {
	// Owner is the one PV through which the volume is used and changed. It may be nil.
	Owner  *corev1.PersistentVolume
	Copies []*corev1.PersistentVolume

	volume client.ObjectKey
}

// OwnershipOf gives a volume to the oldest of its PVs. A copy has all of its original's labels and annotations,
// but the API server gives it a creation time of its own.
//
// A declared volume's PV is made again after each deletion of its PVC, so its age says nothing. There the operator's
// PV comes first, and another stands in for it only if it is reserved for the same PVC.
func OwnershipOf(volume *v1alpha1.ECVolume, pvs []corev1.PersistentVolume) Ownership {
	o := Ownership{volume: client.ObjectKeyFromObject(volume)}
	for i := range pvs {
		o.Copies = append(o.Copies, &pvs[i])
	}
	name := PVName(volume)
	rank := func(pv *corev1.PersistentVolume) int {
		if pv.Name == name {
			return 0
		}
		return 1
	}
	slices.SortFunc(o.Copies, func(a, b *corev1.PersistentVolume) int {
		byAge, byRank := a.CreationTimestamp.Compare(b.CreationTimestamp.Time), rank(a)-rank(b)
		if IsProvisioned(volume) {
			return cmp.Or(byAge, byRank, cmp.Compare(a.Name, b.Name))
		}
		return cmp.Or(byRank, byAge, cmp.Compare(a.Name, b.Name))
	})
	first := slices.IndexFunc(o.Copies, func(pv *corev1.PersistentVolume) bool {
		claim, _ := ClaimOf(pv)
		return IsProvisioned(volume) || pv.Name == name || claim == o.volume
	})
	if first >= 0 {
		o.Owner = o.Copies[first]
		o.Copies = slices.Delete(o.Copies, first, first+1)
	}
	return o
}

// Refusal tells the user of a copy why it does not work.
func (o Ownership) Refusal() string {
	owner := "the PV of its own PVC, " + o.volume.String()
	if o.Owner != nil {
		owner = "PV " + o.Owner.Name
		if claim, ok := ClaimOf(o.Owner); ok {
			owner += fmt.Sprintf(" (PVC %s)", claim)
		}
	}
	advice := copyAdvice
	if o.Owner != nil && o.Owner.Status.Phase == corev1.VolumeReleased && o.Owner.Spec.PersistentVolumeReclaimPolicy == corev1.PersistentVolumeReclaimRetain {
		advice = "That PV is released and retained: delete it to hand the volume to its oldest copy"
	}
	return fmt.Sprintf("ECVolume %s belongs to %s. %s", o.volume, owner, advice)
}

const copyAdvice = "A copy of a PV holds no data of its own, and is refused: delete the copy's pod and PVC, and restore the files into a new PVC"

// ClaimOf names the PVC that a PV is bound to, was bound to, or is reserved for.
func ClaimOf(pv *corev1.PersistentVolume) (claim client.ObjectKey, ok bool) {
	if pv == nil || pv.Spec.ClaimRef == nil {
		return claim, false
	}
	return client.ObjectKey{Namespace: pv.Spec.ClaimRef.Namespace, Name: pv.Spec.ClaimRef.Name}, true
}

// A PVFinder returns the PVs that have a volume's handle.
type PVFinder func(context.Context, client.ObjectKey) ([]corev1.PersistentVolume, error)

// CachedPVs adds an index of this name to a cache, and finds PVs by it.
func CachedPVs(ctx context.Context, indexer client.FieldIndexer, cache client.Reader, index string) (PVFinder, error) {
	err := indexer.IndexField(ctx, &corev1.PersistentVolume{}, index, func(pv client.Object) []string {
		if volume, ok := VolumeOf(pv.(*corev1.PersistentVolume)); ok {
			return []string{Handle(volume)}
		}
		return nil
	})
	return func(ctx context.Context, volume client.ObjectKey) ([]corev1.PersistentVolume, error) {
		var list corev1.PersistentVolumeList
		err := cache.List(ctx, &list, client.MatchingFields{index: Handle(volume)})
		return list.Items, err
	}, err
}

// LivePVs reads all the cluster's PVs, a page at a time: the API server cannot select by handle.
func LivePVs(api client.Reader) PVFinder {
	const pageSize = 500
	return func(ctx context.Context, volume client.ObjectKey) (found []corev1.PersistentVolume, _ error) {
		for next := ""; ; {
			var page corev1.PersistentVolumeList
			if err := api.List(ctx, &page, client.Limit(pageSize), client.Continue(next)); err != nil {
				return nil, err
			}
			for i := range page.Items {
				if key, ok := VolumeOf(&page.Items[i]); ok && key == volume {
					found = append(found, page.Items[i])
				}
			}
			if next = page.Continue; next == "" {
				return found, nil
			}
		}
	}
}
