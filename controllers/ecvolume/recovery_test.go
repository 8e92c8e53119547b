package ecvolume_test

import (
	"fmt"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	batchv1 "k8s.io/api/batch/v1"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
)

var _ = Describe("A volume that has lost more than n-k disks", func() {
	var v volume
	ask := func(id string, change func(*v1alpha1.RecoveryRequest)) v1alpha1.RecoveryStatus {
		GinkgoHelper()
		request := v1alpha1.RecoveryRequest{UID: read(v.object()).UID, ID: id, Disks: []string{"0-1", "1-1", "2-1"}, MaxLossBytes: 16 << 20}
		change(&request)
		patch(v.object(), fmt.Sprintf(`{"metadata":{"annotations":{%q:%q}}}`, v1alpha1.RecoverAnnotation, request))
		Eventually(v.status).Should(HaveField("LastRecovery", HaveValue(HaveField("Request", id))))
		Eventually(func() map[string]string { return read(v.object()).Annotations }).ShouldNot(HaveKey(v1alpha1.RecoverAnnotation))
		return *v.status().LastRecovery
	}
	BeforeEach(func() {
		v = filled("data")
		op.stop() // or it would heal the first loss before the third
		v.powerOff(0)
		remove(claim("data-shard-1-1"))
		remove(pod("data-shard-1-1"))
		tamper(wipe, "data-shard-2-1")
		op = startOperator("ecvolume:old")
		Eventually(v.status).Should(HaveField("Phase", v1alpha1.PhaseUnavailable))
	})

	It("gives up nothing on a consent that does not fit", func() {
		before := claims()
		for words, change := range map[string]func(*v1alpha1.RecoveryRequest){
			"another ECVolume":       func(r *v1alpha1.RecoveryRequest) { r.UID = "other" },
			"shard 3 answers again":  func(r *v1alpha1.RecoveryRequest) { r.Disks = append(r.Disks, "3-1") },
			"shard 0 cannot be read": func(r *v1alpha1.RecoveryRequest) { r.Disks = r.Disks[1:] },
			`"6-1" is not the index`: func(r *v1alpha1.RecoveryRequest) { r.Disks = append(r.Disks, "6-1") },
		} {
			Expect(ask(words, change).Error).To(ContainSubstring(words))
		}
		Expect(before).To(ContainElements(claims()))
		Expect(ranJobs()).To(BeEmpty())
	})

	It("stops a recovery whose consent is withdrawn in time", func() {
		holdJobs()
		request := v1alpha1.RecoveryRequest{UID: read(v.object()).UID, ID: "rash", Disks: []string{"0-1", "1-1", "2-1"}, MaxLossBytes: 16 << 20}
		patch(v.object(), fmt.Sprintf(`{"metadata":{"annotations":{%q:%q}}}`, v1alpha1.RecoverAnnotation, request))
		Eventually(ranJobs).Should(HaveLen(1))
		patch(v.object(), fmt.Sprintf(`{"metadata":{"annotations":{%q:null}}}`, v1alpha1.RecoverAnnotation))
		Eventually(living(&batchv1.JobList{})).Should(BeEmpty())
		Expect(claims()).To(ContainElement("data-shard-0-1"))
		Expect(v.status().LastRecovery).To(BeNil())
	})

	It("gives up no more than was shown, and then is whole and takes writes", func() {
		Expect(ask("too little", func(r *v1alpha1.RecoveryRequest) { r.MaxLossBytes = 4096 }).Error).To(ContainSubstring("--max-loss"))
		Expect(ask("wrong", func(r *v1alpha1.RecoveryRequest) { r.UID = "" }).Error).NotTo(BeEmpty())
		Expect(ask("too little", func(*v1alpha1.RecoveryRequest) {}).Error).To(ContainSubstring("carried out before"))
		Expect(v.status().Phase).To(Equal(v1alpha1.PhaseUnavailable))
		Expect(claims()).To(ContainElements("data-shard-0-1", "data-shard-2-1"))

		Expect(ask("enough", func(*v1alpha1.RecoveryRequest) {})).To(SatisfyAll(HaveField("Error", ""), HaveField("LostBytes", BeNumerically(">", 4096))))
		Eventually(v.status).Should(beWhole("data-shard-0-2", "data-shard-1-2", "data-shard-2-2"))
		Eventually(events).Should(ContainElements(HavePrefix("RecoveryFailed"), HavePrefix("Recovered: Gave up")))
		v.write()
		v.verify()
	})
})
