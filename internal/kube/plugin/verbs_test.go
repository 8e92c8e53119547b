package plugin

import (
	"context"
	"os"
	"path/filepath"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"github.com/onsi/gomega/gbytes"
	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/kube/csi"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

// No operator runs here: the specs write the status themselves.
var _ = Describe("a volume under repair", func() {
	var (
		volume    *v1alpha1.ECVolume
		namespace string
		started   = metav1.NewTime(time.Now().Truncate(time.Second))
	)
	named := func(name string) metav1.ObjectMeta { return metav1.ObjectMeta{Namespace: namespace, Name: name} }
	newClaim := func(ctx context.Context, name, pv string) *corev1.PersistentVolumeClaim {
		claim := &corev1.PersistentVolumeClaim{ObjectMeta: named(name), Spec: corev1.PersistentVolumeClaimSpec{
			VolumeName:  pv,
			AccessModes: []corev1.PersistentVolumeAccessMode{corev1.ReadWriteOnce},
			Resources:   corev1.VolumeResourceRequirements{Requests: corev1.ResourceList{corev1.ResourceStorage: volume.Spec.Capacity}},
		}}
		Expect(admin.Create(ctx, claim)).To(Succeed())
		return claim
	}

	BeforeEach(func(ctx SpecContext) {
		namespace = newNamespace(ctx)
		volume = &v1alpha1.ECVolume{ObjectMeta: named("data"), Spec: v1alpha1.ECVolumeSpec{BareN: 3, K: 2, Capacity: resource.MustParse("1Mi")}}
		Expect(admin.Create(ctx, volume)).To(Succeed())
		volume.Status = v1alpha1.ECVolumeStatus{
			Phase: v1alpha1.PhaseRepairing, VolumeID: "id", Capacity: new(resource.MustParse("1Mi")), HealthyShards: 2,
			Shards: []v1alpha1.ShardStatus{
				{Index: 0, Name: "data-shard-0-1", Node: "a", State: v1alpha1.ShardHealthy, UsedBytes: 4096},
				{Index: 1, Name: "data-shard-1-2", Node: "b", State: v1alpha1.ShardBehind, UsedBytes: 1024, MissingBytes: 3072},
				{Index: 2, Name: "data-shard-2-1", Node: "c", State: v1alpha1.ShardHealthy, UsedBytes: 4096},
			},
			Repair: &v1alpha1.RepairStatus{JobRun: v1alpha1.JobRun{StartTime: started}, Shards: []int32{1}},
		}
		Expect(admin.Status().Update(ctx, volume)).To(Succeed())
	})

	It("shows the shards, the margin and the repair's progress", func(ctx SpecContext) {
		Expect(run(ctx, "status", "-n", namespace, "data")).To(And(
			ContainSubstring("data: Repairing, 1Mi, (n,k,t) = (3,2,2)"),
			ContainSubstring("Further losses it survives: 0"),
			MatchRegexp(`\n1 +data-shard-1-2 +b +Behind +1 KiB +3 KiB`),
		))
		Expect(describe(volume, started.Add(time.Minute))).To(ContainSubstring("25% 1 KiB of 4 KiB, 3m0s left"))
		Expect(run(ctx, "status", "-n", namespace, "data", "-o", "yaml")).To(And(ContainSubstring("kind: ECVolume"), ContainSubstring("phase: Repairing")))
		Expect(run(ctx, "status", "-n", namespace, "other")).Error().To(MatchError(ContainSubstring(`"other" not found`)))
	})

	It("shows what I/O waits for, claims nothing of an engine that is not heard, and shows an unfinished scrub", func() {
		volume.Status.Conditions = []metav1.Condition{{Type: v1alpha1.ConditionResponsive, Status: metav1.ConditionFalse, Message: "why"}}
		volume.Status.Scrub = &v1alpha1.ScrubProgress{CheckedBytes: 1024, TotalBytes: 4096, SkippedShards: []int32{1}}
		Expect(describe(volume, started.Time)).To(And(
			ContainSubstring("Not Responsive: why"), MatchRegexp(`Unfinished scrub: .*25% 1 KiB of 4 KiB.*shards \[1\] were not checked`),
		))
		volume.Status.Conditions[0].Status = metav1.ConditionUnknown
		Expect(describe(volume, started.Time)).To(ContainSubstring("Not known to be Responsive: why"))
	})

	It("watches until it is interrupted", func(ctx SpecContext) {
		watching, interrupt := context.WithCancel(ctx)
		defer interrupt()
		output, result := start(watching, "status", "-n", namespace, "data", "--watch")
		Eventually(output).Should(gbytes.Say("Repairing shards"))

		last := volume.Status.Repair
		last.RebuiltBytes, last.ReadBytes, last.ReedSolomonBytes = 1024, 3072, 4096
		volume.Status.Repair, volume.Status.LastRepair = nil, last
		Expect(admin.Status().Update(ctx, volume)).To(Succeed())
		Eventually(output).Should(gbytes.Say("rebuilt 1 KiB by reading 3 KiB; Reed-Solomon would read 4 KiB"))
		interrupt()
		Eventually(result).Should(Receive(BeNil()))
	})

	It("completes volumes and namespaces", func(ctx SpecContext) {
		Expect(run(ctx, "__complete", "scrub", "-n", namespace, "")).To(HavePrefix("data\n:"))
		Expect(run(ctx, "__complete", "scrub", "-n", "")).To(ContainSubstring(namespace + "\n"))
	})

	It("asks for a shard's replacement on its PVC", func(ctx SpecContext) {
		claim := newClaim(ctx, "data-shard-2-1", "")
		Expect(run(ctx, "replace", "-n", namespace, "data", "3")).Error().To(MatchError(ContainSubstring("from 0 to 2")))
		Expect(run(ctx, "replace", "-n", namespace, "data", "2")).To(ContainSubstring(claim.Name))
		Expect(admin.Get(ctx, client.ObjectKeyFromObject(claim), claim)).To(Succeed())
		Expect(claim.Annotations).To(HaveKeyWithValue(v1alpha1.ReplaceAnnotation, "true"))
	})

	It("waits for its own scrub, and fails with it", func(ctx SpecContext) {
		volume.Status.LastScrub = &v1alpha1.ScrubStatus{JobRun: v1alpha1.JobRun{StartTime: started}, Request: "earlier"}
		Expect(admin.Status().Update(ctx, volume)).To(Succeed())
		_, result := start(ctx, "scrub", "-n", namespace, "data", "--wait")
		Eventually(func() (map[string]string, error) {
			err := admin.Get(ctx, client.ObjectKeyFromObject(volume), volume)
			return volume.Annotations, err
		}).Should(HaveKey(v1alpha1.ScrubAnnotation))

		volume.Status.LastScrub.Request, volume.Status.LastScrub.Error = volume.Annotations[v1alpha1.ScrubAnnotation], "damage is left"
		Expect(admin.Status().Update(ctx, volume)).To(Succeed())
		Eventually(result).Should(Receive(MatchError("damage is left")))
	})

	It("lists and clones snapshots by the name of the PVC, also one that only the shards have", func(ctx SpecContext) {
		newClaim(ctx, "db", "data")
		volume.Status.Snapshots, volume.Status.SnapshotBytes = []string{"old", "snapshot-1"}, 8192
		Expect(admin.Status().Update(ctx, volume)).To(Succeed())
		snapshot := newSnapshot(volume, "snapshot-1")
		snapshot.Annotations = map[string]string{csi.VolumeSnapshotAnnotation: "monday"}
		Expect(admin.Create(ctx, snapshot)).To(Succeed())

		Expect(run(ctx, "snapshot", "list", "-n", namespace, "db")).To(MatchRegexp(`\nold +Unclaimed.*\nsnapshot-1 +Pending +- +monday\nThey hold 8 KiB`))
		Expect(run(ctx, "snapshot", "create", "-n", namespace, "db", "old")).Error().To(MatchError(ContainSubstring("already")))
		Expect(run(ctx, "snapshot", "delete", "-n", namespace, "db", "monday")).Error().To(MatchError(ContainSubstring("delete VolumeSnapshot monday instead")))
		Expect(run(ctx, "snapshot", "revert", "-n", namespace, "db", "old")).Error().To(MatchError(ContainSubstring("not confirmed")))
		Expect(run(ctx, "clone", "-n", namespace, "db", "wider", "--snapshot=monday", "--n=6", "--k=4", "--dry-run")).To(And(
			ContainSubstring("snapshot: snapshot-1"), ContainSubstring(`"n": 6`), ContainSubstring("capacity: 1Mi"), Not(ContainSubstring(`"false"`))))
		Expect(run(ctx, "clone", "-n", namespace, "db", "db")).Error().To(MatchError(ContainSubstring("which exists")))
		Expect(run(ctx, "clone", "-n", namespace, "db", "less", "--capacity=4Ki")).Error().To(MatchError(ContainSubstring("less than the source's")))
	})

	It("writes a schedule", func(ctx SpecContext) {
		Expect(run(ctx, "schedule", "-n", namespace, "nightly", "30 2 * * *", "-l", "app in (db)", "--keep-backups=30", "-o", "yaml")).To(And(
			ContainSubstring("keep: 30"), ContainSubstring("store: ecvolume-store"), ContainSubstring("operator: In")))
		Expect(run(ctx, "schedule", "-n", namespace, "often", "every day")).Error().To(MatchError(ContainSubstring("write minute, hour")))
	})

	It("refuses an import that is too large, or into a volume in use", func(ctx SpecContext) {
		file := filepath.Join(GinkgoT().TempDir(), "image")
		Expect(os.WriteFile(file, make([]byte, 1<<20+1), 0o600)).To(Succeed())
		expectRefusal := func(why string) {
			GinkgoHelper()
			Expect(run(ctx, "import", "-n", namespace, "data", file)).Error().To(MatchError(ContainSubstring(why)))
		}
		expectRefusal("larger than the volume")

		pv := namespace + "-pv"
		newClaim(ctx, "data", pv)
		pod := &corev1.Pod{ObjectMeta: named("database"), Spec: corev1.PodSpec{
			Containers: []corev1.Container{{Name: "main", Image: "none"}},
			Volumes: []corev1.Volume{{Name: "v", VolumeSource: corev1.VolumeSource{
				PersistentVolumeClaim: &corev1.PersistentVolumeClaimVolumeSource{ClaimName: "data"},
			}}},
		}}
		Expect(admin.Create(ctx, pod)).To(Succeed())
		expectRefusal("in use by pod database")

		pod.Status.Phase = corev1.PodSucceeded
		Expect(admin.Status().Update(ctx, pod)).To(Succeed())
		Expect(admin.Create(ctx, &storagev1.VolumeAttachment{ObjectMeta: metav1.ObjectMeta{Name: pv}, Spec: storagev1.VolumeAttachmentSpec{
			Attacher: "ecvolume.io", NodeName: "b", Source: storagev1.VolumeAttachmentSource{PersistentVolumeName: &pv},
		}})).To(Succeed())
		expectRefusal("in use by node b")

		Expect(admin.Delete(ctx, &storagev1.VolumeAttachment{ObjectMeta: metav1.ObjectMeta{Name: pv}})).To(Succeed())
		restored := metav1.ObjectMeta{Name: pv + "-restored", Labels: map[string]string{names.NamespaceLabel: namespace, names.VolumeLabel: "data"}}
		Expect(admin.Create(ctx, &storagev1.VolumeAttachment{ObjectMeta: restored, Spec: storagev1.VolumeAttachmentSpec{
			Attacher: "ecvolume.io", NodeName: "c", Source: storagev1.VolumeAttachmentSource{PersistentVolumeName: &restored.Name},
		}})).To(Succeed())
		expectRefusal("in use by node c")
	})
})
