package plugin

import (
	"encoding/json"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/yaml"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
)

var _ = Describe("plan", func() {
	DescribeTable("prints a manifest that the API server accepts",
		func(ctx SpecContext, nodes, failures string, n, k int) {
			text, err := run(ctx, "plan", "--nodes", nodes, "--failures", failures, "--capacity", "1.5Gi", "--name", "123", "-n", "default")
			Expect(err).NotTo(HaveOccurred())
			var volume v1alpha1.ECVolume
			Expect(yaml.UnmarshalStrict([]byte(text), &volume)).To(Succeed())
			Expect(admin.Create(ctx, &volume, client.DryRunAll)).To(Succeed())
			Expect([]int{volume.Spec.Shards(), int(volume.Spec.K)}).To(Equal([]int{n, k}))
			Expect(volume.Spec.Capacity.Value()).To(BeEquivalentTo(3 << 29))
			Expect(1 + float64(volume.Spec.SparePercent)/100).To(BeNumerically("~", defaultSpare))
		},
		Entry("with a node left over", "7", "2", 6, 4),
		Entry("with none to spare", "3", "2", 3, 1),
		Entry("no wider than is useful", "1000000", "4", 14, 10),
		Entry("no wider than is supported", "20", "6", 12, 6),
	)

	It("compares the costs, without a cluster", func(ctx SpecContext) {
		text, err := run(ctx, "plan", "--nodes", "14", "--failures", "4", "-o", "json", "--kubeconfig", "missing")
		Expect(err).NotTo(HaveOccurred())
		var p plan
		Expect(json.Unmarshal([]byte(text), &p)).To(Succeed())
		widest := p.Codes[len(p.Codes)-1]
		Expect(widest.N).To(Equal(14))
		Expect(widest.Disk).To(BeNumerically("~", 1.68, 0.001))
		Expect(widest.Repair).To(BeNumerically("~", 62.29/16, 0.001))
		Expect(widest.ReedSolomon).To(Equal(cost{Disk: 1.4, Repair: 10}))
		Expect(p.Replication).To(Equal(cost{Disk: 5, Repair: 1}))
	})

	DescribeTable("says what is wrong",
		func(ctx SpecContext, flag, why string) {
			Expect(run(ctx, "plan", "--nodes=9", "--failures=2", flag)).Error().To(MatchError(ContainSubstring(why)))
		},
		Entry(nil, "--nodes=2", "less than --nodes"),
		Entry(nil, "--failures=7", "at most 6"),
		Entry(nil, "--capacity=10GB", "write 10Gi"),
		Entry(nil, "--capacity=17Ti", "16Ti"),
		Entry(nil, "--name=a: b", "--name"),
		Entry(nil, "--output=wide", "json or yaml"),
	)
})
