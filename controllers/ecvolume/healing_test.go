package ecvolume_test

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/metrics"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

// rot flips a bit in the middle of a disk's largest file.
func rot(dir string) {
	var name string
	var largest []byte
	Expect(filepath.WalkDir(dir, func(path string, _ fs.DirEntry, err error) error {
		if data, _ := os.ReadFile(path); len(data) > len(largest) {
			name, largest = path, data
		}
		return err
	})).To(Succeed())
	largest[len(largest)/2] ^= 1
	Expect(os.WriteFile(name, largest, 0o600)).To(Succeed())
}

var _ = Describe("Healing", func() {
	const old, replacement = "data-shard-1-1", "data-shard-1-2"
	pv := func() *corev1.PersistentVolume {
		return &corev1.PersistentVolume{ObjectMeta: metav1.ObjectMeta{Name: read(claim(old)).Spec.VolumeName}}
	}

	DescribeTable("replaces a shard", func(lose func()) {
		v := filled("data")
		lose()
		Eventually(v.status).Should(beWhole(replacement))
		Expect(claims()).To(SatisfyAll(HaveLen(6), Not(ContainElement(old))))
		Eventually(events).Should(ContainElements(HavePrefix("ReplacingShard"), HavePrefix("RepairStarted"), HavePrefix("RepairCompleted")))
		Expect(ranJobs()[0].Spec.Template.Spec.NodeName).To(Equal(v.nodes(1)[0]))
		v.verify()
	},
		Entry("whose PV is deleted", func() { remove(pv()) }),
		Entry("whose PVC and pod are deleted", func() { remove(claim(old)); remove(pod(old)) }),
		Entry("whose PVC is forced out from under its pod", func() {
			remove(claim(old))
			patch(claim(old), `{"metadata":{"finalizers":null}}`)
		}),
		Entry("whose PVC is Lost", func() {
			lost := read(claim(old))
			lost.Status.Phase = corev1.ClaimLost
			Expect(env.Client.Status().Update(ctx, lost)).To(Succeed())
		}),
		Entry("whose pod has hung for long", func() {
			c.locked(func() { c.hang(old) })
			op.stop()
			op = startOperator("ecvolume:old") // which surveys at once
			Eventually(volume("data").status).Should(HaveField("HealthyShards", int32(5)))
			Eventually(func() *corev1.Pod { return read(pod(old)) }).Should(haveGate(corev1.ConditionFalse))
			op.stop()
			hung, aged, anHourAgo := read(pod(old)), read(volume("data").object()), metav1.NewTime(time.Now().Add(-time.Hour))
			for i := range hung.Status.Conditions {
				hung.Status.Conditions[i].LastTransitionTime = anHourAgo
			}
			meta.FindStatusCondition(aged.Status.Conditions, v1alpha1.ConditionReadable).LastTransitionTime = anHourAgo
			Expect(errors.Join(env.Client.Status().Update(ctx, hung), env.Client.Status().Update(ctx, aged))).To(Succeed())
			op = startOperator("ecvolume:old")
		}),
		Entry("at once when its Node is deleted", func() {
			node := volume("data").nodes(1)[0]
			volume("data").powerOff(1)
			remove(&corev1.Node{ObjectMeta: metav1.ObjectMeta{Name: node}})
		}),
	)

	It("rebuilds a blank disk from fewer bytes than Reed-Solomon, and reports them", func() {
		v := filled("data")
		tamper(wipe, old)
		Eventually(v.status).Should(beWhole(replacement))
		repair := v.status().LastRepair
		Expect(repair.Shards).To(ConsistOf(int32(1)))
		Expect(repair.RebuiltBytes).To(BeNumerically(">=", dataBytes/4))
		Expect(repair.ReadBytes).To(SatisfyAll(BeNumerically(">", 2*dataBytes/4), BeNumerically("<", repair.ReedSolomonBytes*8/10)))
		Eventually(metrics.Registry.Gather).Should(ContainElement(SatisfyAll(
			HaveField("GetName()", "ecvolume_repair_read_bytes_total"),
			HaveField("Metric", ConsistOf(HaveField("Counter.GetValue()", BeNumerically(">=", repair.ReadBytes)))),
		)))
		v.verify()
	})

	It("rebuilds n-k dead nodes' shards in one pass, keeps the old PVCs until then, and cleans up when the nodes return", func() {
		v := filled("data", noGrace)
		holdJobs()
		powerOn := v.powerOff(0, 1)
		Eventually(ranJobs).Should(ContainElement(haveArgs("--index=0,1")))
		Eventually(v.status).Should(haveCondition(v1alpha1.ConditionReady, "WritesPaused"))
		Expect(claims()).To(HaveLen(8))

		releaseJobs()
		Eventually(v.status).Should(beWhole("data-shard-0-2", replacement))
		Expect(read(pod(old)).DeletionTimestamp).NotTo(BeNil())
		powerOn()
		Eventually(env.Client.Get).WithArguments(ctx, client.ObjectKeyFromObject(claim(old)), claim(old)).Should(MatchError(ContainSubstring("not found")))
		v.verify()
	})

	It("catches up a shard whose node reboots, and counts it as down until then", func() {
		v := filled("data")
		powerOn := v.powerOff(1)
		Eventually(v.status).Should(HaveField("Tolerance", v1alpha1.Tolerance{Writes: 0, Data: 1}))
		v.write()
		holdJobs()
		powerOn()
		Eventually(v.status).Should(HaveField("Phase", v1alpha1.PhaseRepairing))
		Expect(read(pod(old))).To(haveGate(corev1.ConditionFalse))

		releaseJobs()
		Eventually(v.status).Should(beWhole(old))
		Eventually(func() *corev1.Pod { return read(pod(old)) }).Should(haveGate(corev1.ConditionTrue))
		Expect(v.status().LastRepair.RebuiltBytes).To(BeNumerically("~", dataBytes/4, dataBytes/16), "one of the two writes")
		v.verify()
	})

	It("touches nothing while more than n-k are lost, and comes back with them", func() {
		v := filled("data")
		before := claims()
		powerOn := v.powerOff(0, 1, 2)
		Eventually(v.status).Should(haveCondition(v1alpha1.ConditionReady, "TooFewShards"))
		patch(v.object(), `{"spec":{"repair":{"nodeLossGracePeriod":"0s"}}}`)
		Consistently(claims).Should(Equal(before))
		patch(v.object(), `{"spec":{"repair":{"nodeLossGracePeriod":"5m"}}}`)
		powerOn()
		Eventually(v.status).Should(beWhole(before...))
		v.verify()
	})

	It("never formats again, even when every disk is blank and the status is lost", func() {
		v := filled("data")
		op.stop()
		blank := read(v.object())
		blank.Status = v1alpha1.ECVolumeStatus{}
		Expect(env.Client.Status().Update(ctx, blank)).To(Succeed())
		tamper(wipe, claims()...)
		op = startOperator("ecvolume:old")
		allLost := HaveField("Shards", SatisfyAll(HaveLen(6), HaveEach(HaveField("State", v1alpha1.ShardLost))))
		Eventually(v.status).Should(allLost)
		Consistently(v.status).Should(allLost)
		Expect(claims()).To(HaveLen(6))
	})

	It("moves the data of more than n-k PVCs that are deleted under running pods", func() {
		v := filled("data")
		for _, name := range claims() {
			remove(claim(name))
		}
		Eventually(v.status).Should(SatisfyAll(beWhole(), HaveField("Shards", HaveEach(HaveField("Incarnation", int32(2))))))
		v.verify()
	})

	It("moves a shard on request, to another node, and keeps the old one serving until the new is complete", func() {
		v := filled("data")
		before := v.status().Shards[1]
		holdJobs()
		patch(claim(old), `{"metadata":{"annotations":{"`+v1alpha1.ReplaceAnnotation+`":"true"}}}`)
		Eventually(ranJobs).Should(ConsistOf(haveArgs("--previous=1=" + before.Address)))
		Expect(v.status()).To(SatisfyAll(HaveField("HealthyShards", int32(6)), HaveField("Shards", ContainElement(HaveField("Address", before.Address)))))
		releaseJobs()
		Eventually(v.status).Should(beWhole(replacement))
		Expect(v.nodes(1)).NotTo(ConsistOf(before.Node))
		v.verify()
	})

	It("resumes when the repair pod, the replacement and the operator are killed, with one replacement and one Job at a time", func() {
		v := filled("data")
		holdJobs()
		tamper(wipe, old)
		repairPods := living(&corev1.PodList{}, client.MatchingLabels{names.ComponentLabel: names.RepairComponent})
		Eventually(repairPods).Should(HaveLen(1))
		remove(pod(repairPods()[0]))
		Eventually(ranJobs).Should(HaveLen(2))
		Eventually(events).Should(ContainElement(HavePrefix("RepairFailed")))
		remove(pod(replacement))
		Eventually(ranJobs).Should(HaveLen(3))
		op.stop()
		releaseJobs()
		op = startOperator("ecvolume:old")
		Eventually(v.status).Should(beWhole(replacement))
		c.locked(func() { Expect(c.mostJobs).To(Equal(1)) })
		v.verify()
	})

	It("says once that there is no spare node, and heals when one comes", func() {
		c.power(ctx, corev1.ConditionFalse, c.name+"-6", c.name+"-7")
		v := filled("data", noGrace)
		v.powerOff(1)
		Eventually(v.status).Should(haveCondition(v1alpha1.ConditionProvisioned, "Unschedulable"))
		Eventually(events).Should(ContainElement(HavePrefix("Unschedulable: There is no spare node")))
		versions := func() []string {
			return []string{read(v.object()).ResourceVersion, read(pod(replacement)).ResourceVersion}
		}
		Consistently(versions).Should(Equal(versions()))
		Expect(ranJobs()).To(BeEmpty())
		c.addNode(ctx)
		Eventually(v.status).Should(SatisfyAll(beWhole(), HaveField("Shards", ContainElement(HaveField("Node", c.name+"-8")))))
	})

	It("catches a shard up although a quota refuses another's replacement", func() {
		v := filled("data")
		powerOn := v.powerOff(0)
		v.write()
		quota := &corev1.ResourceQuota{ObjectMeta: objectMeta("claims")}
		quota.Spec.Hard = corev1.ResourceList{corev1.ResourcePersistentVolumeClaims: resource.MustParse("6")}
		Expect(env.Client.Create(ctx, quota)).To(Succeed())
		quota.Status = corev1.ResourceQuotaStatus{Hard: quota.Spec.Hard, Used: quota.Spec.Hard}
		Expect(env.Client.Status().Update(ctx, quota)).To(Succeed())
		Eventually(func() error {
			return env.Client.Create(ctx, &corev1.PersistentVolumeClaim{ObjectMeta: objectMeta("probe"), Spec: read(claim(old)).Spec}, client.DryRunAll)
		}).Should(MatchError(ContainSubstring("exceeded quota")))

		remove(pv())
		Eventually(v.status).Should(haveCondition(v1alpha1.ConditionProvisioned, "QuotaExceeded"))
		powerOn()
		Eventually(v.status).Should(HaveField("LastRepair", HaveValue(HaveField("Shards", ConsistOf(int32(0))))))
		remove(quota)
		Eventually(v.status).Should(beWhole(replacement))
	})

	It("queues repairs, the most endangered first", func() {
		first, safer, endangered := filled("first"), filled("safer"), filled("endangered")
		holdJobs()
		tamper(wipe, "first-shard-0-1")
		Eventually(ranJobs).Should(HaveLen(1))
		tamper(wipe, "safer-shard-0-1")
		Eventually(safer.status).Should(haveCondition(v1alpha1.ConditionRedundant, "RepairQueued"))
		tamper(wipe, "endangered-shard-0-1", "endangered-shard-1-1")
		Eventually(endangered.status).Should(SatisfyAll(haveCondition(v1alpha1.ConditionRedundant, "RepairQueued"), HaveField("HealthyShards", int32(4))))

		releaseJobs()
		for _, v := range []volume{first, safer, endangered} {
			Eventually(v.status).Should(beWhole())
		}
		Expect(ranJobs()[1].Name).To(Equal("endangered-repair"))
		c.locked(func() { Expect(c.mostJobs).To(Equal(1)) })
	})

	It("scrubs on request and on schedule, and says what it mended", func() {
		v := filled("data")
		address := v.status().Shards[1].Address
		tamper(rot, old)
		Eventually(v.status).Should(SatisfyAll(beWhole(), Not(HaveField("Shards", ContainElement(HaveField("Address", address))))))
		v.requestScrub("now")
		Eventually(events).Should(ContainElement("DamageMended: The scrub found 1 damaged blocks and mended 1"))
		Expect(v.status().LastScrub.Request).To(Equal("now"))
		Expect(read(&batchv1.Job{ObjectMeta: objectMeta("data-scrub")})).To(haveArgs("--max-bandwidth=67108864"))

		patch(v.object(), `{"spec":{"scrub":{"interval":"1ms"}}}`)
		Eventually(v.status).Should(HaveField("LastScrub", SatisfyAll(HaveField("DamagedBlocks", BeZero()), HaveField("CheckedBytes", BeNumerically(">", dataBytes)))))
	})
})
