package claim

import (
	"fmt"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/kube/csi"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

type observed struct {
	volume    *v1alpha1.ECVolume
	ownership csi.Ownership
	// pv and claim are nil unless they are this volume's.
	pv    *corev1.PersistentVolume
	claim *corev1.PersistentVolumeClaim
	// nameTaken is set if another PVC has the claim's name.
	nameTaken bool
	// attachedTo is a node that the volume is attached to, if there is one.
	attachedTo string
	// snapshot is an ECSnapshot that deleting the volume would destroy, if there is one.
	snapshot string
}

type step string

const (
	wait        step = "wait"
	hold        step = "add the finalizer"
	createPV    step = "create the PV"
	createClaim step = "create the PVC"
	growClaim   step = "grow the PVC"
	deleteClaim step = "delete the PVC"
	deletePV    step = "delete the PV"
	release     step = "remove the finalizer"
)

const (
	reasonPending      = "Pending"
	reasonNameTaken    = "NameTaken"
	reasonHasSnapshots = "HasSnapshots"
	reasonRefused      = "Refused"
)

// decide returns the next step and, if that is to wait, the condition to report.
func decide(seen observed) (step, metav1.Condition) {
	volume, pv, claim := seen.volume, seen.pv, seen.claim
	held := controllerutil.ContainsFinalizer(volume, names.InUseFinalizer)
	switch {
	case isDeleted(volume) && !held:
		return wait, metav1.Condition{}
	case isDeleted(volume):
		return decideDeletion(seen)
	case !held:
		return do(hold)
	case claim != nil && claim.Status.Phase == corev1.ClaimBound && pv != nil:
		if isDeleted(claim) {
			return wait, notBound("ClaimDeleted", "PVC %s was deleted, and goes when no pod uses it; the data stays", claim.Name)
		}
		// A request that was rounded up is below the capacity, but has it already.
		if size := volume.Status.Capacity; size != nil && claim.Spec.Resources.Requests.Storage().Cmp(*size) < 0 && claim.Status.Capacity.Storage().Cmp(*size) < 0 {
			return do(growClaim)
		}
		return wait, metav1.Condition{
			Type: conditionBound, Status: metav1.ConditionTrue, Reason: "Bound", Message: fmt.Sprintf("Pods can mount PVC %s", claim.Name),
		}
	case csi.IsProvisioned(volume):
		return wait, notBound(reasonPending, "No PVC is bound to PV %s", volume.Name)
	case seen.nameTaken && pv != nil && !isDeleted(pv) && seen.attachedTo == "":
		return do(deletePV) // or the other PVC, if it is pending, is bound to it
	case seen.nameTaken:
		return wait, notBound(reasonNameTaken, "PVC %s is not this volume's, and is left alone; delete it, or give the ECVolume another name", volume.Name)
	case volume.Status.Capacity == nil:
		return wait, notBound(reasonPending, "The PVC is made once the shards have their disks")
	case pv == nil:
		return do(createPV)
	case isDeleted(pv):
		// It is made again once it has gone.
	case pv.Status.Phase == corev1.VolumeReleased && seen.attachedTo == "":
		return do(deletePV)
	case pv.Status.Phase == corev1.VolumeAvailable && claim == nil:
		// Any sooner, the binder could miss the PV and leave the PVC for its next sweep.
		return do(createClaim)
	}
	return wait, notBound(reasonPending, "PVC %s is not bound yet", volume.Name)
}

// decideDeletion leaves a provisioned volume's PVC and PV to those who made them.
func decideDeletion(seen observed) (step, metav1.Condition) {
	owned := !csi.IsProvisioned(seen.volume)
	switch {
	case owned && seen.claim != nil && !isDeleted(seen.claim):
		return do(deleteClaim)
	case seen.attachedTo != "":
		return wait, notBound("InUse", "The volume is deleted once it is no longer in use on node %s", seen.attachedTo)
	case owned && seen.claim != nil:
		return wait, notBound(reasonPending, "The volume is deleted once no pod names PVC %s", seen.claim.Name)
	case owned && seen.pv != nil && !isDeleted(seen.pv):
		return do(deletePV)
	case seen.snapshot != "":
		return wait, notBound(reasonHasSnapshots, "The volume is deleted with its last snapshot. Until then it keeps its shards, for ECSnapshot %s and any others", seen.snapshot)
	}
	return do(release)
}

func do(next step) (step, metav1.Condition) { return next, metav1.Condition{} }

func isDeleted(object metav1.Object) bool { return object.GetDeletionTimestamp() != nil }

func notBound(reason, format string, args ...any) metav1.Condition {
	return metav1.Condition{Type: conditionBound, Status: metav1.ConditionFalse, Reason: reason, Message: fmt.Sprintf(format, args...)}
}
