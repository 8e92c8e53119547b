package attachment

import (
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/kube/csi"
	"github.com/ecvolume/ecvolume/internal/kube/csi/orders"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

// serving is an attachment whose engine, of generation 7 and in a pod of the first release, has been ready for an hour.
func serving() observed {
	now := time.Now()
	return observed{
		now: now,
		attachment: &storagev1.VolumeAttachment{
			ObjectMeta: metav1.ObjectMeta{Finalizers: []string{finalizer}},
			Status:     storagev1.VolumeAttachmentStatus{Attached: true, AttachmentMetadata: map[string]string{csi.GenerationKey: "7"}},
		},
		pv: &corev1.PersistentVolume{Spec: corev1.PersistentVolumeSpec{PersistentVolumeSource: corev1.PersistentVolumeSource{
			CSI: &corev1.CSIPersistentVolumeSource{Driver: names.Driver, VolumeHandle: "team/data"},
		}}},
		volume:    &v1alpha1.ECVolume{Status: v1alpha1.ECVolumeStatus{VolumeID: "id"}},
		namespace: &corev1.Namespace{},
		node:      &corev1.Node{},
		pod: &corev1.Pod{
			ObjectMeta: metav1.ObjectMeta{
				CreationTimestamp: metav1.NewTime(now.Add(-time.Hour)), Annotations: map[string]string{generationAnnotation: "7"},
			},
			Status: corev1.PodStatus{ContainerStatuses: []corev1.ContainerStatus{{Ready: true}}},
		},
	}
}

func TestDecide(t *testing.T) {
	type changes []func(*observed)
	past := new(metav1.Now())
	unadopted := func(o *observed) { o.attachment.Finalizers = nil }
	unserved := func(o *observed) { o.attachment.Status.AttachmentMetadata = nil }
	lost := func(o *observed) { o.attachment.Status.AttachmentMetadata = map[string]string{lostKey: "7"} }
	detaching := func(o *observed) { o.attachment.DeletionTimestamp = past }
	noPod := func(o *observed) { o.pod = nil }
	podFailed := func(o *observed) { o.pod.Status.Phase = corev1.PodFailed }
	podDeleted := func(o *observed) { o.pod.DeletionTimestamp = past }
	podUnready := func(o *observed) { o.pod.Status.ContainerStatuses[0].Ready = false }
	volumeDeleted := func(o *observed) { o.volume.DeletionTimestamp = past }
	namespaceDeleted := func(o *observed) { o.namespace.DeletionTimestamp = past }
	nodeSilent := func(o *observed) {
		o.node.Status.Conditions = []corev1.NodeCondition{{Type: corev1.NodeReady, Status: corev1.ConditionUnknown}}
	}
	forCopy := func(o *observed) { o.onlyForCopy = true }
	outOfService := func(o *observed) { o.node.Spec.Taints = []corev1.Taint{{Key: corev1.TaintNodeOutOfService}} }

	for name, test := range map[string]struct {
		changes changes
		want    step
	}{
		"new":                      {changes{unadopted, unserved, noPod}, adopt},
		"new, and already deleted": {changes{unadopted, detaching}, wait},
		"no PV":                    {changes{unadopted, func(o *observed) { o.pv = nil }}, refuse},
		"a malformed handle":       {changes{unadopted, func(o *observed) { o.pv.Spec.CSI.VolumeHandle = "data" }}, refuse},
		"ReadWriteMany": {changes{unadopted, func(o *observed) {
			o.pv.Spec.AccessModes = []corev1.PersistentVolumeAccessMode{corev1.ReadWriteOnce, corev1.ReadWriteMany}
		}}, refuse},
		"a copy that is not whole":          {changes{unserved, noPod, func(o *observed) { o.volume.Spec.Source = &v1alpha1.Source{Snapshot: "monday"} }}, wait},
		"a revert that has no answer":       {changes{unserved, noPod, func(o *observed) { o.volume.Annotations = map[string]string{v1alpha1.RevertAnnotation: "{}"} }}, wait},
		"adopted":                           {changes{unserved, noPod}, startEngine},
		"no ECVolume":                       {changes{unserved, noPod, func(o *observed) { o.volume = nil }}, refuse},
		"not formatted":                     {changes{unserved, noPod, func(o *observed) { o.volume.Status.VolumeID = "" }}, wait},
		"being torn down":                   {changes{unserved, noPod, volumeDeleted}, refuse},
		"deleted, but still held":           {changes{unserved, noPod, volumeDeleted, func(o *observed) { o.volume.Finalizers = []string{names.InUseFinalizer} }}, startEngine},
		"no start on a dead node":           {changes{unserved, noPod, nodeSilent}, wait},
		"waiting for shards":                {changes{unserved, podUnready}, updateEngine},
		"ready":                             {changes{unserved}, markServing},
		"serving, and no owner named":       {changes{func(o *observed) { o.Owner = &corev1.PersistentVolume{ObjectMeta: metav1.ObjectMeta{Name: "pv"}} }}, markServing},
		"new, for a copy":                   {changes{unadopted, unserved, noPod, forCopy}, refuse},
		"no new engine for a copy":          {changes{unserved, noPod, forCopy}, refuse},
		"but one that serves goes on":       {changes{forCopy}, updateEngine},
		"serving":                           {nil, updateEngine},
		"a silent node may well be serving": {changes{nodeSilent, podUnready}, updateEngine},

		"the pod failed":      {changes{podFailed}, markLost},
		"the pod was deleted": {changes{podDeleted}, markLost},
		"the pod has gone":    {changes{noPod}, markLost},
		"the engine exited": {changes{func(o *observed) {
			o.pod.Status.ContainerStatuses[0].State.Terminated = &corev1.ContainerStateTerminated{}
		}}, markLost},
		"the engine restarted":       {changes{func(o *observed) { o.pod.Status.ContainerStatuses[0].RestartCount = 1 }}, markLost},
		"another generation":         {changes{func(o *observed) { o.pod.Annotations[generationAnnotation] = "8" }}, markLost},
		"consumers before a new pod": {changes{lost, noPod}, restartConsumers},
		"then the failed pod goes":   {changes{unserved, podFailed}, stopEngine},
		"unless it failed at once":   {changes{unserved, podFailed, func(o *observed) { o.pod.CreationTimestamp.Time = o.now }}, backOff},
		"a stopping pod is awaited":  {changes{unserved, podDeleted}, wait},

		"detach":                         {changes{detaching}, stopForDetach},
		"detach awaits the last flush":   {changes{detaching, podDeleted}, wait},
		"detach ends":                    {changes{detaching, noPod}, release},
		"detach from a silent node":      {changes{detaching, podDeleted, nodeSilent}, forgetEngine},
		"detach from one out of service": {changes{detaching, outOfService}, forgetEngine},
		"detach from a broken node":      {changes{detaching, nodeSilent, func(o *observed) { o.node.Status.Conditions[0].Status = corev1.ConditionFalse }}, forgetEngine},
		"the node was deleted":           {changes{func(o *observed) { o.node = nil }}, detach},

		"the namespace is going":           {changes{namespaceDeleted}, killEngine},
		"and no engine follows":            {changes{namespaceDeleted, noPod}, wait},
		"and a dead node holds nothing up": {changes{namespaceDeleted, detaching, nodeSilent}, forgetEngine},
	} {
		seen := serving()
		for _, change := range test.changes {
			change(&seen)
		}
		if got := decide(seen); got != test.want {
			t.Errorf("%s: got %q, want %q", name, got, test.want)
		}
	}
}

// kept is serving, with an engine under a keeper.
func kept() observed {
	seen := serving()
	seen.pod, seen.record = nil, &record{Generation: 7, Started: metav1.NewTime(seen.now.Add(-time.Hour))}
	seen.keeper = &keeper{obeyed: true, report: orders.Report{Engines: []orders.Engine{{ID: seen.record.id(seen.attachment), Ready: true}}}}
	return seen
}

func TestDecideWithAKeeper(t *testing.T) {
	type changes []func(*observed)
	unserved := func(o *observed) { o.attachment.Status.AttachmentMetadata = nil }
	neverAttached := func(o *observed) { o.attachment.Status = storagev1.VolumeAttachmentStatus{} }
	detaching := func(o *observed) { o.attachment.DeletionTimestamp = new(metav1.Now()) }
	noKeeper := func(o *observed) { o.keeper = nil }
	unlisted := func(o *observed) { o.keeper.report.Engines = nil }
	ended := func(o *observed) { o.keeper.report.Engines[0].Ended = "fenced" }
	told := func(o *observed) { o.record.Fate = stopped }
	nodeSilent := func(o *observed) {
		o.node.Status.Conditions = []corev1.NodeCondition{{Type: corev1.NodeReady, Status: corev1.ConditionUnknown}}
	}
	for name, test := range map[string]struct {
		changes changes
		want    step
	}{
		"not begun":                  {changes{unserved, unlisted}, updateEngine},
		"opening":                    {changes{unserved, func(o *observed) { o.keeper.report.Engines[0].Ready = false }}, updateEngine},
		"ready":                      {changes{unserved}, markServing},
		"serving":                    {nil, updateEngine},
		"between two keepers":        {changes{noKeeper}, updateEngine},
		"no word is not readiness":   {changes{unserved, noKeeper}, updateEngine},
		"its disk has failed":        {changes{ended}, markLost},
		"its node has restarted":     {changes{unlisted}, markLost},
		"a failed one is stopped":    {changes{unserved, ended}, stopEngine},
		"unless it failed at once":   {changes{unserved, ended, func(o *observed) { o.record.Started.Time = o.now }}, backOff},
		"and awaited":                {changes{unserved, ended, told}, wait},
		"and then forgotten":         {changes{unserved, told, unlisted}, forgetEngine},
		"detach":                     {changes{detaching}, stopForDetach},
		"detach awaits the flush":    {changes{detaching, told}, wait},
		"and a keeper":               {changes{detaching, told, noKeeper}, wait},
		"unless there never was one": {changes{detaching, told, noKeeper, neverAttached}, forgetEngine},
		"and orders on their way":    {changes{detaching, told, unlisted, func(o *observed) { o.keeper.obeyed = false }}, wait},
		"and an order to start it": {changes{detaching, told, unlisted, func(o *observed) {
			o.keeper.orders.Run = []orders.Sealed{{ID: o.record.id(o.attachment)}}
		}}, wait},
		"detach ends":               {changes{detaching, told, unlisted}, forgetEngine},
		"detach from a silent node": {changes{detaching, nodeSilent}, forgetEngine},
		"the namespace is going":    {changes{func(o *observed) { o.namespace.DeletionTimestamp = new(metav1.Now()) }}, killEngine},
	} {
		seen := kept()
		for _, change := range test.changes {
			change(&seen)
		}
		if got := decide(seen); got != test.want {
			t.Errorf("%s: got %q, want %q", name, got, test.want)
		}
	}
}

func TestEveryWaitHasAReason(t *testing.T) {
	failing := func(kind, reason string) func(*observed) {
		return func(o *observed) {
			o.volume.Status.Conditions = append(o.volume.Status.Conditions, metav1.Condition{Type: kind, Status: metav1.ConditionFalse, Reason: reason})
		}
	}
	unformatted := func(o *observed) { o.pod, o.volume.Status.VolumeID = nil, "" }
	noSpare := failing(v1alpha1.ConditionProvisioned, "Unschedulable")
	for name, test := range map[string]struct {
		changes []func(*observed)
		want    string
	}{
		"the engine starts":          {nil, "Attaching"},
		"and lacks only a spare":     {[]func(*observed){noSpare}, "Attaching"},
		"it waits for shards":        {[]func(*observed){failing(v1alpha1.ConditionResponsive, "WaitingForShards")}, "WaitingForShards"},
		"the last one stops":         {[]func(*observed){func(o *observed) { o.pod.DeletionTimestamp = new(metav1.Now()) }}, "Attaching"},
		"the volume has no status":   {[]func(*observed){unformatted}, "Attaching"},
		"its shards have no nodes":   {[]func(*observed){unformatted, noSpare}, "Unschedulable"},
		"the node has no keeper":     {[]func(*observed){func(o *observed) { o.pod, o.record = nil, &record{} }}, "NoEnginesPod"},
		"the ECVolume has gone":      {[]func(*observed){func(o *observed) { o.volume = nil }}, "Attaching"},
		"the namespace is going":     {[]func(*observed){func(o *observed) { o.pod, o.namespace.DeletionTimestamp = nil, new(metav1.Now()) }}, "NamespaceDeleted"},
		"the node is out of service": {[]func(*observed){func(o *observed) { o.node.Spec.Taints = []corev1.Taint{{Key: corev1.TaintNodeOutOfService}} }}, "NodeNotReady"},
	} {
		seen := serving()
		seen.attachment.Status, seen.pod.Status = storagev1.VolumeAttachmentStatus{}, corev1.PodStatus{}
		for _, change := range test.changes {
			change(&seen)
		}
		if got := whyWaiting(decide(seen), seen); len(got) != 1 || got[0].Reason != test.want {
			t.Errorf("%s: got %v, want %s", name, got, test.want)
		}
	}
	if got := whyWaiting(decide(serving()), serving()); got != nil {
		t.Errorf("an engine that serves waits for %v", got)
	}
}
