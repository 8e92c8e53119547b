package csi

import (
	"context"
	"time"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"google.golang.org/grpc/codes"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
)

var _ = Describe("Growing a volume of 400Mi", func() {
	var volume *v1alpha1.ECVolume
	capacity := func(ctx context.Context) string {
		Expect(api.Get(ctx, client.ObjectKeyFromObject(volume), volume)).To(Succeed())
		return volume.Spec.Capacity.String()
	}
	// answer is the operator's, to the spec as it is now.
	answer := func(ctx context.Context, room, reason string) {
		capacity(ctx)
		volume.Status.Capacity = new(resource.MustParse(room))
		volume.Status.Conditions = []metav1.Condition{{
			Type: v1alpha1.ConditionResized, Status: metav1.ConditionFalse, LastTransitionTime: metav1.Now(),
			ObservedGeneration: volume.Generation, Reason: reason, Message: "because " + reason,
		}}
		Expect(api.Status().Update(ctx, volume)).To(Succeed())
	}
	expand := func(ctx context.Context, size string) (*spec.ControllerExpandVolumeResponse, error) {
		return (&controller{api: api}).ControllerExpandVolume(ctx, &spec.ControllerExpandVolumeRequest{
			VolumeId: Handle(client.ObjectKeyFromObject(volume)), CapacityRange: &spec.CapacityRange{RequiredBytes: new(resource.MustParse(size)).Value()},
		})
	}
	// waits makes calls that give up early, until one has come far enough to say what is expected.
	waits := func(ctx context.Context, size, words string) {
		GinkgoHelper()
		Eventually(ctx, func() error {
			brief, cancel := context.WithTimeout(ctx, 500*time.Millisecond)
			defer cancel()
			_, err := expand(brief, size)
			return err
		}).Should(failWith(codes.Unavailable, "no room for "+size+" yet: "+words))
	}
	BeforeEach(func(ctx SpecContext) {
		volume = &v1alpha1.ECVolume{
			ObjectMeta: metav1.ObjectMeta{Namespace: "default", GenerateName: "growing-"},
			Spec:       v1alpha1.ECVolumeSpec{N: 3, K: 2, Capacity: resource.MustParse("400Mi")},
		}
		Expect(api.Create(ctx, volume)).To(Succeed())
		answer(ctx, "400Mi", "Resizing")
	})

	DescribeTable("to 5Ti fails for good, and can be taken back", func(ctx SpecContext, reason string) {
		waits(ctx, "5Ti", "")
		answer(ctx, "400Mi", "Resizing")
		waits(ctx, "5Ti", "because Resizing")
		answer(ctx, "400Mi", reason)
		Expect(expand(ctx, "5Ti")).Error().To(failWith(codes.OutOfRange, "no room for 5Ti: because "+reason))

		waits(ctx, "500Mi", "") // the obstacle was that of 5Ti
		Expect(capacity(ctx)).To(Equal("500Mi"))
		answer(ctx, "500Mi", "Resizing")
		Expect(expand(ctx, "500Mi")).To(HaveField("CapacityBytes", int64(500<<20)))
	},
		Entry(nil, v1alpha1.ReasonExpansionIgnored),
		Entry(nil, v1alpha1.ReasonExpansionRefused),
	)

	It("takes back a size that the first release was asked for", func(ctx SpecContext) {
		volume.Spec.Capacity = resource.MustParse("5Ti")
		Expect(api.Update(ctx, volume)).To(Succeed())
		answer(ctx, "400Mi", v1alpha1.ReasonExpansionFailed)
		Expect(expand(ctx, "5Ti")).Error().To(failWith(codes.OutOfRange, "5Ti"))
		waits(ctx, "500Mi", "")
		Expect(capacity(ctx)).To(Equal("500Mi"))
	})

	It("leaves a larger capacity that the volume's owner wrote", func(ctx SpecContext) {
		volume.Spec.Capacity = resource.MustParse("2Gi")
		Expect(api.Update(ctx, volume)).To(Succeed())
		waits(ctx, "500Mi", "")
		answer(ctx, "1Gi", "Resizing")
		Expect(expand(ctx, "500Mi")).To(HaveField("CapacityBytes", int64(1<<30)))
		Expect(capacity(ctx)).To(Equal("2Gi"))
	})

	It("does not take back growth that has happened", func(ctx SpecContext) {
		waits(ctx, "1Gi", "")
		answer(ctx, "1Gi", "Resizing")
		Expect(expand(ctx, "500Mi")).To(HaveField("CapacityBytes", int64(1<<30)))
		Expect(capacity(ctx)).To(Equal("1Gi"))
	})
})
