package ecvolume_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/controllers/ecvolume"
	"github.com/ecvolume/ecvolume/internal/kube/names"
)

// shortLegs makes each leg of a scrub one step, which here is one segment.
func shortLegs(options *ecvolume.Options) { options.ShortestScrubLeg = time.Nanosecond }

func (v volume) requestScrub(request string) {
	patch(v.object(), `{"metadata":{"annotations":{"`+v1alpha1.ScrubAnnotation+`":"`+request+`"}}}`)
}

func segmentFiles(shard string) []string {
	GinkgoHelper()
	files, err := filepath.Glob(filepath.Join(c.disk(shard), "shard", "*.segment"))
	Expect(err).NotTo(HaveOccurred())
	Expect(files).NotTo(BeEmpty())
	return files
}

var _ = Describe("A scrub", func() {
	It("goes on from its position after a repair, its pod's death and the operator's restart", func() {
		v := filled("data")
		v.write()
		v.write()
		op.stop()
		op = startOperator("ecvolume:old", shortLegs)
		c.locked(func() {
			c.holdIf = func(pod *corev1.Pod) bool {
				return slices.ContainsFunc(pod.Spec.Containers[0].Args, func(arg string) bool { return strings.HasPrefix(arg, "--resume=") })
			}
		})
		// flip damages the first segment, which the first leg checks.
		flip := func(shard string) {
			name := segmentFiles(shard)[0]
			data, err := os.ReadFile(name)
			Expect(err).NotTo(HaveOccurred())
			data[len(data)/2] ^= 1
			Expect(os.WriteFile(name, data, 0o600)).To(Succeed())
		}
		flip("data-shard-0-1")
		v.requestScrub("one")
		Eventually(v.status).Should(HaveField("Scrub", Not(BeNil())))
		first := v.status().Scrub
		Expect(first.MendedBlocks).To(BeEquivalentTo(1))
		Expect(first.CheckedBytes).To(BeNumerically("<", first.TotalBytes))
		Expect(v.status().LastScrub).To(BeNil())
		flip("data-shard-5-1") // only a scrub that started over would find this
		scrubPods := living(&corev1.PodList{}, client.MatchingLabels{names.ComponentLabel: names.ScrubComponent})
		scrubs := func() []batchv1.Job {
			return slices.DeleteFunc(ranJobs(), func(job batchv1.Job) bool { return job.Name != "data-scrub" })
		}
		Eventually(scrubs).Should(HaveLen(2))

		By("giving way to a repair")
		tamper(func(string) { Expect(os.Remove(segmentFiles("data-shard-1-1")[1])).To(Succeed()) }, "data-shard-1-1")
		Eventually(v.status).Should(SatisfyAll(beWhole(), HaveField("LastRepair", Not(BeNil()))))
		Eventually(func() int { return len(scrubs()) }).Should(BeNumerically(">", 2))

		By("losing a leg's pod while no operator runs")
		op.stop()
		Eventually(scrubPods).Should(HaveLen(1))
		remove(pod(scrubPods()[0]))
		op = startOperator("ecvolume:old", shortLegs)
		Eventually(v.status).Should(HaveField("LastScrub", SatisfyAll(Not(BeNil()), HaveField("Error", ContainSubstring("deleted")))))
		Expect(v.status().Scrub).To(Equal(first))

		By("asking again, which cuts the pause short, and gets a scrub of its own afterwards")
		c.locked(func() { c.holdIf = nil })
		v.requestScrub("two")
		Eventually(v.status).Should(SatisfyAll(HaveField("Scrub", BeNil()), HaveField("LastScrub", SatisfyAll(
			HaveField("Request", "two"), HaveField("Error", ""), HaveField("MendedBlocks", BeEquivalentTo(1)),
			HaveField("CheckedBytes", first.TotalBytes), HaveField("SkippedShards", BeEmpty()),
		))))
		told := func(prefix string) func() []string {
			return func() []string {
				return slices.DeleteFunc(events(), func(event string) bool { return !strings.HasPrefix(event, prefix) })
			}
		}
		Eventually(told("ScrubCompleted")).Should(SatisfyAll(HaveLen(2), HaveEach(fmt.Sprintf("ScrubCompleted: Verified %d bytes", first.TotalBytes))))
		Expect(told("ScrubStarted")()).To(HaveLen(2))
		Expect(told("DamageMended")()).To(HaveLen(2))
	})

	It("leaves a shard that lacks blocks to a repair, and raises no alarm", func() {
		v := filled("data")
		holdJobs()
		v.requestScrub("now")
		Eventually(ranJobs).Should(HaveLen(1))
		op.stop() // or it might see the loss first, and stop the scrub
		Expect(os.Remove(segmentFiles("data-shard-2-1")[0])).To(Succeed())
		releaseJobs()
		Eventually(func() []batchv1.JobCondition {
			return read(&batchv1.Job{ObjectMeta: objectMeta("data-scrub")}).Status.Conditions
		}).Should(ContainElement(HaveField("Type", batchv1.JobFailed)))
		op = startOperator("ecvolume:old")

		Eventually(v.status).Should(SatisfyAll(beWhole(), HaveField("LastRepair", SatisfyAll(Not(BeNil()), HaveField("Shards", ConsistOf(int32(2)))))))
		Expect(v.status().LastScrub).To(SatisfyAll(HaveField("Error", ""), HaveField("SkippedShards", ConsistOf(int32(2)))))
		Eventually(events).Should(ContainElement(HaveSuffix("but not all of shard 2")))
		Expect(events()).NotTo(ContainElement(HavePrefix("ScrubFailed")))
		v.verify()
	})
})
