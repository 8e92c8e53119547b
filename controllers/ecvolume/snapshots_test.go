package ecvolume_test

import (
	"bytes"
	"fmt"
	"os"
	"slices"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"github.com/onsi/gomega/types"
	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/rand"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

func beReady() types.GomegaMatcher {
	return HaveField("Status", haveCondition(v1alpha1.ConditionReady, v1alpha1.ConditionReady))
}

func say(kind, reason, words string) types.GomegaMatcher {
	return HaveField("Status.Conditions", ContainElement(SatisfyAll(HaveField("Type", kind), HaveField("Reason", reason), HaveField("Message", ContainSubstring(words)))))
}

// current reads an object afresh each time.
func current[T client.Object](object T) func() T {
	return func() T { return read(object.DeepCopyObject().(T)) }
}

func awaitGone(object client.Object) {
	GinkgoHelper()
	Eventually(env.Client.Get).WithArguments(ctx, client.ObjectKeyFromObject(object), object).Should(Satisfy(apierrors.IsNotFound))
}

func (v volume) askForSnapshot(name string) *v1alpha1.ECSnapshot {
	GinkgoHelper()
	snapshot := &v1alpha1.ECSnapshot{ObjectMeta: objectMeta(name), Spec: v1alpha1.ECSnapshotSpec{Volume: string(v)}}
	Expect(env.Client.Create(ctx, snapshot)).To(Succeed())
	return snapshot
}

// takeSnapshot returns what the volume was last given, too.
func (v volume) takeSnapshot(name string) (*v1alpha1.ECSnapshot, []byte) {
	GinkgoHelper()
	snapshot := v.askForSnapshot(name)
	Eventually(current(snapshot)).Should(beReady())
	data, err := os.ReadFile(v.file(".in"))
	Expect(err).NotTo(HaveOccurred())
	return snapshot, data
}

func (v volume) verifyAgainst(data []byte) {
	GinkgoHelper()
	Expect(os.WriteFile(v.file(".in"), data, 0o600)).To(Succeed())
	v.verify()
}

func (v volume) revert(request v1alpha1.RevertRequest) (failure string) {
	GinkgoHelper()
	request.ID = rand.String(8)
	patch(v.object(), fmt.Sprintf(`{"metadata":{"annotations":{%q:%q}}}`, v1alpha1.RevertAnnotation, request))
	Eventually(current(v.object())).Should(SatisfyAll(
		HaveField("Status.LastRevert", And(Not(BeNil()), HaveField("Request", request.ID))), HaveField("Annotations", Not(HaveKey(v1alpha1.RevertAnnotation)))))
	return v.status().LastRevert.Error
}

func from(source v1alpha1.Source) func(*v1alpha1.ECVolumeSpec) {
	return func(spec *v1alpha1.ECVolumeSpec) { spec.Source = &source }
}

func holdComponent(component string) (release func()) {
	c.locked(func() { c.holdIf = func(p *corev1.Pod) bool { return p.Labels[names.ComponentLabel] == component } })
	return func() { c.locked(func() { c.holdIf = nil }); c.wake() }
}

var _ = Describe("A volume at rest", func() {
	It("takes snapshots, reverts to them, and deletes them", func() {
		v := filled("data")
		monday, first := v.takeSnapshot("monday")
		v.write()
		_, second := v.takeSnapshot("tuesday")
		Eventually(v.status).Should(SatisfyAll(HaveField("Snapshots", Equal([]string{"monday", "tuesday"})), HaveField("SnapshotBytes", BeEquivalentTo(dataBytes))))
		Expect(read(monday).Status.Capacity.String()).To(Equal("16Mi"))

		uid := read(v.object()).UID
		Expect(v.revert(v1alpha1.RevertRequest{UID: "another", Snapshot: "monday"})).To(ContainSubstring("another ECVolume"))
		Expect(v.revert(v1alpha1.RevertRequest{UID: uid, Snapshot: "--help"})).To(ContainSubstring("no snapshot"))
		v.verifyAgainst(second)
		Expect(v.revert(v1alpha1.RevertRequest{UID: uid, Snapshot: "monday"})).To(BeEmpty())
		v.verifyAgainst(first)

		By("withdrawing a revert")
		release := holdComponent(names.SnapshotComponent)
		patch(v.object(), fmt.Sprintf(`{"metadata":{"annotations":{%q:%q}}}`, v1alpha1.RevertAnnotation, v1alpha1.RevertRequest{UID: uid, ID: "oops", Snapshot: "tuesday"}))
		Eventually(ranJobs).Should(ContainElement(haveArgs("revert", "tuesday")))
		patch(v.object(), `{"metadata":{"annotations":null}}`)
		Eventually(living(&batchv1.JobList{})).Should(BeEmpty())

		By("deleting one, and one that is being taken, by a Job that someone has labelled")
		late := v.askForSnapshot("late")
		Eventually(ranJobs).Should(ContainElement(haveArgs("create", "late")))
		patch(&ranJobs()[len(ranJobs())-1], `{"metadata":{"labels":{"team":"shop"}}}`)
		remove(late)
		remove(monday)
		release()
		awaitGone(late)
		awaitGone(monday)
		Eventually(v.status).Should(HaveField("Snapshots", Equal([]string{"tuesday"})))
		Expect(v.revert(v1alpha1.RevertRequest{UID: uid, Snapshot: "tuesday"})).To(BeEmpty())
		v.verifyAgainst(second)
		Eventually(living(&batchv1.JobList{})).Should(BeEmpty())
	})

	It("is cloned into another code, and keeps the snapshot until the copy is whole", func() {
		v := filled("data")
		snapshot, first := v.takeSnapshot("monday")
		v.write()
		release := holdComponent(names.CopyComponent)
		clone := apply("clone", from(v1alpha1.Source{Snapshot: "monday"}), func(spec *v1alpha1.ECVolumeSpec) {
			spec.K, spec.Capacity = 3, resource.MustParse("32Mi")
		})
		Eventually(current(clone.object())).Should(SatisfyAll(
			say(v1alpha1.ConditionReady, v1alpha1.ReasonCopying, "is at work"), HaveField("Status.Phase", v1alpha1.PhaseCopying)))
		remove(snapshot)
		Eventually(current(snapshot)).Should(say(v1alpha1.ConditionReady, v1alpha1.ConditionReady, "once ECVolume clone no longer needs it"))

		By("losing the first Job")
		Eventually(ranJobs).Should(ContainElement(haveArgs("--snapshot=monday")))
		Expect(env.Client.DeleteAllOf(ctx, &corev1.Pod{}, client.InNamespace(c.name), client.MatchingLabels{names.ComponentLabel: names.CopyComponent})).To(Succeed())
		Eventually(current(clone.object())).Should(say(v1alpha1.ConditionFilled, v1alpha1.ReasonCopyFailed, "is tried again"))
		release()
		Eventually(clone.status).Should(beWhole())
		clone.verifyAgainst(first)
		awaitGone(snapshot)

		By("copying a volume, by a snapshot that then goes")
		twin := apply("twin", from(v1alpha1.Source{Volume: "clone"}), func(spec *v1alpha1.ECVolumeSpec) { spec.Capacity = resource.MustParse("32Mi") })
		Eventually(twin.status).Should(beWhole())
		twin.verifyAgainst(first)
		Eventually(living(&v1alpha1.ECSnapshotList{})).Should(BeEmpty())
		Eventually(clone.status).Should(HaveField("Snapshots", BeEmpty()))
	})

	It("has its shards' PVCs grow before its snapshots fill them", func() {
		patch(&storagev1.StorageClass{ObjectMeta: metav1.ObjectMeta{Name: c.name}}, `{"allowVolumeExpansion":true}`)
		v := filled("data", small)
		Expect(claims()).To(HaveEach(WithTransform(requestOf, Equal("145Mi"))))
		Expect(os.WriteFile(v.file(".in"), bytes.Repeat([]byte{1}, 16<<20), 0o600)).To(Succeed())
		for i := range 7 {
			v.use(nil, "import", v.file(".in"))
			v.use(nil, "snapshot", "create", fmt.Sprint(i))
		}
		v.use(nil, "import", v.file(".in"))
		v.takeSnapshot("last")
		Eventually(claims).Should(HaveEach(WithTransform(requestOf, Equal("166Mi"))))
		Eventually(v.status).Should(HaveField("SnapshotBytes", BeEquivalentTo(7*16<<20)))
	})

	It("keeps its snapshots on retained shards when its namespace goes", func() {
		v := filled("data")
		snapshot, _ := v.takeSnapshot("monday")
		remove(&corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: c.name}})
		remove(snapshot)
		awaitGone(snapshot)
		Expect(slices.ContainsFunc(ranJobs(), func(job batchv1.Job) bool {
			return slices.Contains(job.Spec.Template.Spec.Containers[0].Args, "delete")
		})).To(BeFalse())
		v.use(nil, "export", "--snapshot=monday", v.file(".out"))
	})
})
