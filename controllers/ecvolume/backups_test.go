package ecvolume_test

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/kube/names"
	"github.com/ecvolume/ecvolume/test/s3server"
)

// addStore makes the default store, on a real S3 server. It returns a function that lists the names of the backups there.
func addStore() (listed func() []string) {
	server := s3server.Start(GinkgoTB())
	authority, err := os.ReadFile(server.Options.CAFile)
	Expect(err).NotTo(HaveOccurred())
	Expect(env.Client.Create(ctx, &corev1.Secret{ObjectMeta: objectMeta("ecvolume-store"), StringData: map[string]string{
		"URL": "s3://" + s3server.Bucket + "/shop\n", "KEY": strings.Repeat("5a", 32), "AWS_ENDPOINT_URL": server.Options.Endpoint,
		"AWS_CA_BUNDLE": string(authority), "AWS_ACCESS_KEY_ID": server.Options.AccessKeyID, "AWS_SECRET_ACCESS_KEY": server.Options.SecretAccessKey,
	}})).To(Succeed())
	return func() (snapshots []string) {
		dir, err := c.project(ctx, "ecvolume-store")
		Expect(err).NotTo(HaveOccurred())
		file := filepath.Join(c.dir, "listing")
		Expect(ecvolumeCommand(ctx, "backup", "list", "--store-dir="+dir, "--summary-file="+file)).To(Succeed())
		text, err := os.ReadFile(file)
		Expect(err).NotTo(HaveOccurred())
		var list struct{ Backups []struct{ Snapshot string } }
		Expect(json.Unmarshal(text, &list)).To(Succeed())
		for _, backup := range list.Backups {
			snapshots = append(snapshots, backup.Snapshot)
		}
		return snapshots
	}
}

// addClaim gives a volume a labelled PVC.
func (v volume) addClaim(labels map[string]string) {
	size, modes := corev1.ResourceList{corev1.ResourceStorage: resource.MustParse("16Mi")}, []corev1.PersistentVolumeAccessMode{corev1.ReadWriteOnce}
	pv := &corev1.PersistentVolume{ObjectMeta: metav1.ObjectMeta{GenerateName: "pv-"}, Spec: corev1.PersistentVolumeSpec{
		Capacity: size, AccessModes: modes,
		PersistentVolumeSource: corev1.PersistentVolumeSource{CSI: &corev1.CSIPersistentVolumeSource{Driver: names.Driver, VolumeHandle: c.name + "/" + string(v)}},
	}}
	Expect(env.Client.Create(ctx, pv)).To(Succeed())
	own := claim(string(v))
	own.Labels, own.Spec = labels, corev1.PersistentVolumeClaimSpec{VolumeName: pv.Name, AccessModes: modes, Resources: corev1.VolumeResourceRequirements{Requests: size}}
	Expect(env.Client.Create(ctx, own)).To(Succeed())
}

var _ = Describe("Backups", func() {
	It("wait for their store, outlast their volume, and leave the bucket only when asked", func() {
		v := filled("data")
		_, first := v.takeSnapshot("monday")
		monday := &v1alpha1.ECBackup{ObjectMeta: objectMeta("monday"), Spec: v1alpha1.ECBackupSpec{Snapshot: "monday"}}
		Expect(env.Client.Create(ctx, monday)).To(Succeed())
		Eventually(current(monday)).Should(say(v1alpha1.ConditionReady, v1alpha1.ReasonFailed, "does not exist, or has no URL"))
		listed := addStore()
		Eventually(current(monday)).Should(SatisfyAll(beReady(), HaveField("Status.DataBytes", BeEquivalentTo(dataBytes))))
		again := &v1alpha1.ECBackup{ObjectMeta: objectMeta("again"), Spec: v1alpha1.ECBackupSpec{Snapshot: "monday", DeletionPolicy: v1alpha1.DeletionPolicyDelete}}
		Expect(env.Client.Create(ctx, again)).To(Succeed())
		Eventually(current(again)).Should(SatisfyAll(beReady(), HaveField("Status.SentBytes", BeNumerically("<", dataBytes/100))))
		v.delete()
		remove(monday)
		awaitGone(monday)

		By("refusing the retained shards for a restore")
		fromMonday := from(v1alpha1.Source{Backup: &v1alpha1.BackupSource{Snapshot: "monday"}})
		Eventually(apply("data", fromMonday).status).Should(haveCondition(v1alpha1.ConditionProvisioned, "SourceMismatch"))
		v.delete()

		By("deleting a backup only after a restore that may need it")
		release := holdComponent(names.CopyComponent)
		restored := apply("restored", fromMonday)
		Eventually(restored.status).Should(HaveField("Phase", v1alpha1.PhaseCopying))
		remove(again)
		Eventually(current(again)).Should(say(v1alpha1.ConditionReady, v1alpha1.ReasonPending, "once ECVolume restored has been restored"))
		By("restoring")
		release()
		Eventually(restored.status).Should(beWhole())
		restored.verifyAgainst(first)
		awaitGone(again)
		Expect(listed()).To(ConsistOf("monday"))
	})

	It("are made on a schedule, which keeps the last so many", func() {
		listed := addStore()
		filled("data").addClaim(map[string]string{"app": "shop"})
		volume("other").addClaim(nil)
		midnight := time.Now().UTC().Truncate(24 * time.Hour)
		calendar.SetTime(time.Now())
		schedule := &v1alpha1.ECSchedule{ObjectMeta: objectMeta("nightly"), Spec: v1alpha1.ECScheduleSpec{
			Schedule: "@daily", Selector: metav1.LabelSelector{MatchLabels: map[string]string{"app": "shop"}},
			KeepSnapshots: 1, Backup: &v1alpha1.ScheduledBackup{Keep: 2},
		}}
		Expect(env.Client.Create(ctx, schedule)).To(Succeed())
		Eventually(current(schedule)).Should(say(v1alpha1.ConditionReady, v1alpha1.ReasonPending, "first run"))

		var made []string
		for _, day := range []int{2, 3, 400} {
			due := midnight.AddDate(0, 0, day)
			calendar.SetTime(due.Add(time.Hour))
			patch(schedule, fmt.Sprintf(`{"metadata":{"annotations":{"day":"%d"}}}`, day))
			Eventually(current(schedule)).Should(SatisfyAll(beReady(),
				HaveField("Status.Claims", ConsistOf(HaveField("LastSuccess", HavePrefix("nightly-data-"+due.Format("20060102-1504")))))))
			made = append(made, read(schedule).Status.Claims[0].LastSuccess)
		}
		Eventually(living(&v1alpha1.ECSnapshotList{})).Should(Equal(made[2:]))
		Eventually(living(&v1alpha1.ECBackupList{})).Should(Equal(made[1:]))
		Eventually(listed).Should(Equal(made[1:]))
		Expect(events()).To(ContainElement(HavePrefix("Ready: Every PVC can be brought back to")))
	})
})
