package claim

import (
	"testing"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/kube/csi"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

func bound() observed {
	volume := &v1alpha1.ECVolume{
		ObjectMeta: metav1.ObjectMeta{Namespace: "team", Name: "data", Finalizers: []string{names.InUseFinalizer}},
		Status:     v1alpha1.ECVolumeStatus{Capacity: new(resource.MustParse("1Gi"))},
	}
	pv := newPV(volume, nil)
	claim := newClaim(volume, pv)
	pv.Status.Phase, claim.Status.Phase = corev1.VolumeBound, corev1.ClaimBound
	return observed{volume: volume, pv: pv, claim: claim}
}

func TestDecide(t *testing.T) {
	type changes []func(*observed)
	past := new(metav1.Now())
	unheld := func(o *observed) { o.volume.Finalizers = nil }
	deleted := func(o *observed) { o.volume.DeletionTimestamp = past }
	provisioned := func(o *observed) { o.volume.Labels = map[string]string{"ecvolume.io/provisioned": "true"} }
	grown := func(o *observed) { o.volume.Status.Capacity = new(resource.MustParse("2Gi")) }
	roundedUp := func(o *observed) {
		o.claim.Status.Capacity, o.claim.Spec.Resources.Requests = o.pv.Spec.Capacity, corev1.ResourceList{corev1.ResourceStorage: resource.MustParse("1Mi")}
	}
	attached := func(o *observed) { o.attachedTo = "node" }
	noClaim := func(o *observed) { o.claim = nil }
	claimDeleted := func(o *observed) { o.claim.DeletionTimestamp = past }
	nameTaken := func(o *observed) { o.claim, o.nameTaken = nil, true }
	noPV := func(o *observed) { o.pv = nil }
	pvIs := func(phase corev1.PersistentVolumePhase) func(*observed) {
		return func(o *observed) { o.pv.Status.Phase = phase }
	}

	for name, test := range map[string]struct {
		changes changes
		want    step
		reason  string
	}{
		"the finalizer comes first":       {changes{unheld, noPV, noClaim}, hold, ""},
		"no disks yet":                    {changes{noPV, noClaim, func(o *observed) { o.volume.Status.Capacity = nil }}, wait, "Pending"},
		"then the PV":                     {changes{noPV, noClaim}, createPV, ""},
		"which the binder has yet to see": {changes{noClaim, pvIs(corev1.VolumePending)}, wait, "Pending"},
		"then the PVC":                    {changes{noClaim, pvIs(corev1.VolumeAvailable)}, createClaim, ""},
		"bound":                           {nil, wait, "Bound"},
		"the shards have grown":           {changes{grown}, growClaim, ""},
		"only the spec has grown":         {changes{func(o *observed) { o.volume.Spec.Capacity = resource.MustParse("2Gi") }}, wait, "Bound"},
		"the PV was removed by force":     {changes{noPV}, createPV, ""},

		"a snapshot outlives the PVC": {changes{provisioned, deleted, noClaim, noPV, func(o *observed) { o.snapshot = "monday" }}, wait, "HasSnapshots"},
		"the PVC is being deleted":    {changes{claimDeleted, grown}, wait, "ClaimDeleted"},
		"the cache lacks the PVC":     {changes{noClaim}, wait, "Pending"},
		"released, but attached":      {changes{noClaim, pvIs(corev1.VolumeReleased), attached}, wait, "Pending"},
		"released":                    {changes{noClaim, pvIs(corev1.VolumeReleased)}, deletePV, ""},
		"the name is taken":           {changes{nameTaken, noPV}, wait, "NameTaken"},
		"it was taken after the PV":   {changes{nameTaken, pvIs(corev1.VolumeAvailable)}, deletePV, ""},
		"provisioned, with no PV yet": {changes{provisioned, noPV, noClaim}, wait, "Pending"},
		"provisioned and released":    {changes{provisioned, noClaim, pvIs(corev1.VolumeReleased)}, wait, "Pending"},
		"provisioned and rounded up":  {changes{provisioned, roundedUp}, wait, "Bound"},
		"rounded up, and then grown":  {changes{provisioned, roundedUp, grown}, growClaim, ""},
		"provisioned and grown":       {changes{provisioned, grown}, growClaim, ""},

		"deleted":                        {changes{deleted, attached}, deleteClaim, ""},
		"deleted, in use":                {changes{deleted, claimDeleted, attached}, wait, "InUse"},
		"deleted, named by a pod":        {changes{deleted, claimDeleted}, wait, "Pending"},
		"deleted, still unmounting":      {changes{deleted, noClaim, attached}, wait, "InUse"},
		"deleted, detached":              {changes{deleted, noClaim}, deletePV, ""},
		"deleted, nothing left":          {changes{deleted, noClaim, noPV}, release, ""},
		"deleted, beside another's PVC":  {changes{deleted, nameTaken, noPV}, release, ""},
		"deleted and released":           {changes{deleted, unheld}, wait, ""},
		"provisioned, deleted, in use":   {changes{provisioned, deleted, noPV, noClaim, attached}, wait, "InUse"},
		"provisioned, deleted, detached": {changes{provisioned, deleted}, release, ""},
	} {
		t.Run(name, func(t *testing.T) {
			seen := bound()
			for _, change := range test.changes {
				change(&seen)
			}
			if got, report := decide(seen); got != test.want || report.Reason != test.reason {
				t.Errorf("got %q with reason %q, want %q with reason %q", got, report.Reason, test.want, test.reason)
			}
		})
	}
}

func TestNamespacesDoNotShareAPV(t *testing.T) {
	name := func(namespace, name string) string {
		return csi.PVName(&v1alpha1.ECVolume{ObjectMeta: metav1.ObjectMeta{Namespace: namespace, Name: name}})
	}
	if name("a-b", "c") == name("a", "b-c") || name("a", "c") == name("b", "c") {
		t.Error("two ECVolumes have one PV")
	}
}
