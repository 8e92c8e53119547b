package ecvolume_test

import (
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	apitypes "k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
)

func requestOf(name string) string {
	return read(claim(name)).Spec.Resources.Requests.Storage().String()
}

var _ = Describe("A size that cannot be had", func() {
	var v volume
	BeforeEach(func() {
		patch(&storagev1.StorageClass{ObjectMeta: metav1.ObjectMeta{Name: c.name}}, `{"allowVolumeExpansion":true}`)
		v = filled("data", small)
	})

	It("spares a replacement, and is taken back from the shards", func() {
		before := requestOf("data-shard-0-1")
		patch(v.object(), `{"spec":{"capacity":"5Ti"}}`)
		Eventually(claims).Should(HaveEach(WithTransform(requestOf, MatchRegexp(`^3\d{6}Mi$`))))
		Eventually(v.status).Should(haveCondition(v1alpha1.ConditionResized, "Resizing"))
		patch(claim("data-shard-1-1"), `{"metadata":{"annotations":{"ecvolume.io/asked-time":"`+time.Now().Add(-time.Minute).Format(time.RFC3339)+`"}}}`)
		Eventually(v.status).Should(haveMessage(v1alpha1.ConditionResized, v1alpha1.ReasonExpansionIgnored, "PVC data-shard-1-1"))

		failed := read(claim("data-shard-1-1"))
		failed.Status.AllocatedResources = failed.Spec.Resources.Requests
		failed.Status.Conditions = []corev1.PersistentVolumeClaimCondition{{Type: corev1.PersistentVolumeClaimControllerResizeError, Status: corev1.ConditionTrue, Message: "the pool is full"}}
		Expect(env.Client.Status().Update(ctx, failed)).To(Succeed())
		// Before 1.32 the server drops that field, and lets no request fall.
		takesBack := failed.Status.AllocatedResources != nil
		if takesBack {
			Eventually(v.status).Should(haveMessage(v1alpha1.ConditionResized, v1alpha1.ReasonExpansionFailed, "the pool is full"))
		}

		tamper(wipe, "data-shard-0-1")
		Eventually(v.status).Should(beWhole("data-shard-0-2"))
		Expect(requestOf("data-shard-0-2")).To(Equal(before))

		patch(v.object(), `{"spec":{"capacity":"1Gi"}}`)
		lowered := WithTransform(requestOf, MatchRegexp(`^[89]\d\dMi$`))
		if takesBack {
			Eventually(claims).Should(HaveEach(lowered))
		} else {
			Eventually(current(claim("data-shard-1-1"))).Should(HaveField("Annotations", Not(HaveKey("ecvolume.io/asked-bytes"))))
			Eventually(claims).Should(ContainElement(And(Equal("data-shard-0-2"), lowered)))
		}
		for _, name := range claims() {
			patch := `{"status":{"capacity":{"storage":"` + requestOf(name) + `"}}}`
			Expect(env.Client.Status().Patch(ctx, claim(name), client.RawPatch(apitypes.MergePatchType, []byte(patch)))).To(Succeed())
		}
		Eventually(v.status).Should(SatisfyAll(HaveField("Capacity.String()", "1Gi"), haveCondition(v1alpha1.ConditionResized, "Resized")))
	})

	It("is named as refused by a quota, which stops no healing", func() {
		setQuota("{requests.storage: 10Gi}", "{requests.storage: 1Gi}")
		Eventually(func() error {
			probe := claim("probe")
			probe.Spec.AccessModes, probe.Spec.Resources.Requests = []corev1.PersistentVolumeAccessMode{corev1.ReadWriteOnce}, amounts("{storage: 1Ti}")
			return env.Client.Create(ctx, probe, client.DryRunAll)
		}).Should(MatchError(ContainSubstring("exceeded quota")))
		patch(v.object(), `{"spec":{"capacity":"5Ti"}}`)
		tamper(wipe, "data-shard-0-1")
		Eventually(v.status).Should(SatisfyAll(beWhole("data-shard-0-2"), haveCondition(v1alpha1.ConditionProvisioned, "Provisioned"),
			haveMessage(v1alpha1.ConditionResized, v1alpha1.ReasonExpansionRefused, "exceeded quota: team")))
	})
})
