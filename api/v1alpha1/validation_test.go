package v1alpha1_test

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"time"
	"unicode/utf16"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/util/validation"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/yaml"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/pkg/mdscode"
	"github.com/ecvolume/ecvolume/test/testenv"
)

func sample(replacements ...string) string {
	text, err := os.ReadFile(testenv.Path("config/samples/ecvolume_v1alpha1_ecvolume.yaml"))
	Expect(err).NotTo(HaveOccurred())
	for i := 0; i < len(replacements); i += 2 {
		Expect(string(text)).To(ContainSubstring(replacements[i]))
	}
	return strings.NewReplacer(replacements...).Replace(string(text))
}

// tryOut is a server-side dry run without the cost of starting kubectl. It converts YAML with the same library.
func tryOut(ctx context.Context, manifest string) error {
	var object unstructured.Unstructured
	text, err := yaml.YAMLToJSON([]byte(manifest))
	Expect(err).NotTo(HaveOccurred())
	Expect(object.UnmarshalJSON(text)).To(Succeed())
	object.SetNamespace("default")
	if err := env.Client.Create(ctx, &object, client.DryRunAll, client.FieldValidation("Strict")); err != nil {
		return err
	}
	text, err = object.MarshalJSON()
	Expect(err).NotTo(HaveOccurred())
	Expect(json.Unmarshal(text, &v1alpha1.ECVolume{})).To(Succeed(), "the server admitted what the operator cannot decode")
	return nil
}

func inUTF16(text string) string {
	var encoded []byte
	for _, unit := range utf16.Encode([]rune("\ufeff" + text)) {
		encoded = binary.LittleEndian.AppendUint16(encoded, unit)
	}
	return string(encoded)
}

var _ = Describe("An ECVolume", func() {
	DescribeTable("is the same volume when saved", func(form func() string) {
		out, err := apply(form(), "--dry-run=server", "-o", "json")
		Expect(err).NotTo(HaveOccurred())
		var volume v1alpha1.ECVolume
		Expect(json.Unmarshal([]byte(out), &volume)).To(Succeed())
		spec := volume.Spec
		Expect([]int{spec.Shards(), int(spec.K), int(spec.T)}).To(Equal([]int{6, 4, 2}))
		Expect(spec.Capacity.Value()).To(BeEquivalentTo(10 << 30))
		Expect(spec.DeletionPolicy).To(Equal(v1alpha1.DeletionPolicyRetain))
		Expect(spec.Repair.NodeLossGracePeriod.Duration).To(Equal(5 * time.Minute))
		Expect(spec.Scrub.Interval.Duration).To(Equal(7 * 24 * time.Hour))
	},
		Entry("as typed, with a bare n", func() string { return sample() }),
		Entry("with a quoted n", func() string { return sample(" n:", ` "n":`) }),
		Entry("without t", func() string { return sample("  t: 2\n", "") }),
		Entry("with its capacity in bytes", func() string { return sample("10Gi", "10737418240") }),
		Entry("with a byte-order mark and CRLF", func() string { return "\ufeff" + sample("\n", "\r\n") }),
		Entry("in UTF-16", func() string { return inUTF16(sample("\n", "\r\n")) }),
	)

	It("has samples that all apply", func() {
		Expect(run("apply", "--dry-run=server", "-f", testenv.Path("config/samples"))).To(ContainSubstring("ecvolume.ecvolume.io/zones created"))
	})

	const also = "10Gi\n  "
	DescribeTable("is refused, with what to write instead, for", func(ctx context.Context, old, replacement, advice string) {
		Expect(tryOut(ctx, sample(old, replacement))).To(MatchError(ContainSubstring(advice)))
	},
		Entry("k = n", "k: 4", "k: 6", "k must be less than n"),
		Entry("k > n", "k: 4", "k: 7", "k must be less than n"),
		Entry("no n", "  n: 6\n", "", "write n, the number of shards"),
		Entry("n twice", "  n: 6\n", "  n: 6\n  \"n\": 6\n", "exactly once"),
		Entry("too many parity shards", "n: 6", "n: 11", "unsupported code: write n and k"),
		Entry("too large a t", "t: 2", "t: 4", "write a smaller t"),
		Entry("a quoted number", "k: 4", `k: "4"`, "must be of type integer"),
		Entry("a number that Go cannot hold", "10Gi", also+"minWriteShards: 4294967301", "minWriteShards"),
		Entry("10GB", "10Gi", "10GB", "no B, such as 10Gi"),
		Entry("10 Gi", "10Gi", "10 Gi", "no space"),
		Entry("10m", "10Gi", "10m", "M means megabytes"),
		Entry("no unit", "10Gi", "10", "at least 1Mi"),
		Entry("a negative capacity", "10Gi", "-10Gi", "write the capacity"),
		Entry("more than 16Ti", "10Gi", "16385Gi", "at most 16Ti"),
		Entry("an exponent that takes hours to expand", "10Gi", `"1e999999999"`, "write the capacity"),
		Entry("days", "10Gi", also+"scrub: {interval: 7d}", "no unit for days"),
		Entry("a duration that overflows", "10Gi", also+"scrub: {interval: 9999999999h}", "write a duration"),
		Entry("a negative grace period", "10Gi", also+"repair: {nodeLossGracePeriod: -5m}", "write a duration"),
		Entry("MB/s", "10Gi", also+"repair: {maxBandwidth: 100MB/s}", "such as 100Mi"),
		Entry("a bandwidth in thousandths", "10Gi", also+"scrub: {maxBandwidth: 100m}", "such as 100Mi"),
		Entry("a limit that Go cannot decode", "10Gi", also+`resources: {limits: {memory: "1e1.5"}}`, "write a quantity"),
		Entry("too few shards to write to", "10Gi", also+"minWriteShards: 3", "at least k"),
		Entry("a topologyKey that is no label", "10Gi", also+"topologyKey: my zone", "key of a node label"),
		Entry("a file system on a block volume", "10Gi", also+"claim: {volumeMode: Block, fsType: xfs}", "leave out fsType"),
		Entry("a pod label with a space in its key", "10Gi", also+"podLabels: {my team: a}", "write each key as a name"),
		Entry("a pod label with a space in its value", "10Gi", also+"podLabels: {team: a b}", "should match"),
		Entry("a pod label of the operator's", "10Gi", also+"podLabels: {ecvolume.io/volume: other}", "by their own labels"),
		Entry("a pod annotation with two slashes", "10Gi", also+"podAnnotations: {a/b/c: d}", "write each key as a name"),
		Entry("a pod annotation of the operator's", "10Gi", also+"podAnnotations: {ecvolume.io/template: x}", "are the operator's"),
		Entry("too long a name", "name: data", "name: "+strings.Repeat("a", 64), "at most 63 characters"),
	)

	DescribeTable("is admitted at the edge of a rule, with", func(ctx context.Context, old, replacement string) {
		Expect(tryOut(ctx, sample(old, replacement))).To(Succeed())
	},
		Entry(nil, "10Gi", "1Mi"),
		Entry(nil, "10Gi", "16Ti"),
		Entry(nil, "10Gi", "1.5Gi"),
		Entry(nil, "10Gi", also+"scrub: {interval: 99999h99999h99999h99999h}"),
		Entry(nil, "10Gi", also+"scrub: {interval: 0s}"),
		Entry(nil, "10Gi", also+"resources: {limits: {cpu: 2, memory: 9999999999999999999Ei}}"),
		Entry(nil, "10Gi", also+`podLabels: {example.com/Team_1: "", a: b}`),
		Entry(nil, "10Gi", also+`podAnnotations: {example.com/note: "any text, {\"even\": \"JSON\"}"}`),
		Entry(nil, "name: data", "name: "+strings.Repeat("a", 63)),
	)

	It("takes as its topologyKey exactly what Kubernetes takes as a label's key", func(ctx context.Context) {
		long := func(n int) string { return strings.Repeat("a", n) }
		for _, key := range []string{
			"zone", "Zone_1.a", "topology.kubernetes.io/zone", "0/0", long(63), long(253) + "/" + long(63),
			long(64), long(254) + "/a", "a/" + long(64), "", "/a", "a/", "a/b/c", "A/b", "a_b/c", "a..b/c", "-a", "a-", "a\n", "zoné",
		} {
			err := tryOut(ctx, sample("10Gi", fmt.Sprintf("%stopologyKey: %q", also, key)))
			Expect(err == nil).To(Equal(len(validation.IsQualifiedName(key)) == 0), "%q: %v", key, err)
		}
	})

	Context("that exists", Ordered, func() {
		existing := func(replacements ...string) string {
			return sample(append(replacements, "name: data", "name: existing")...)
		}
		BeforeAll(func() {
			Expect(apply(existing())).To(ContainSubstring("created"))
			Expect(run("patch", "ecvolume/existing", "--subresource=status", "--type=merge", `--patch={"status":{"capacity":"10Gi"}}`)).
				To(ContainSubstring("patched"))
		})

		DescribeTable("cannot take", func(old, replacement, advice string) {
			Expect(apply(existing(old, replacement))).Error().To(MatchError(ContainSubstring(advice)))
		},
			Entry("another n", "n: 6", "n: 7", "n cannot change: write n: 6"),
			Entry("another n under the other key", " n: 6", ` "n": 7`, "n cannot change: write n: 6"),
			Entry("another k", "k: 4", "k: 3", "k cannot change: write k: 4"),
			Entry("another t", "t: 2", "t: 3", "t cannot change: write t: 2"),
			Entry("a smaller capacity", "10Gi", "10G", "cannot shrink"),
		)

		It("can grow, and take the same n under the other key", func() {
			Expect(apply(existing(" n:", ` "n":`, "10Gi", "11Gi"))).To(ContainSubstring("configured"))
		})

		It("can take back growth that has not happened, and no more", func() {
			Expect(apply(existing("10Gi", "5Ti"))).To(ContainSubstring("configured"))
			Expect(apply(existing("10Gi", "9Gi"))).Error().To(MatchError(ContainSubstring("cannot shrink")))
			Expect(apply(existing())).To(ContainSubstring("configured"))
		})
	})

	It("admits exactly the codes that mdscode supports", func(ctx context.Context) {
		admitted := 0
		for n := 1; n <= 33; n++ {
			for k := n; k >= max(n-7, 0); k-- {
				// Both sides bound t from above, so the first that is refused ends the row.
				for t := 1; ; t++ {
					volume := &v1alpha1.ECVolume{
						ObjectMeta: metav1.ObjectMeta{Namespace: "default", Name: "code"},
						Spec:       v1alpha1.ECVolumeSpec{N: int32(n), K: int32(k), T: int32(t), Capacity: resource.MustParse("1Gi")},
					}
					err := env.Client.Create(ctx, volume, client.DryRunAll)
					if _, unsupported := mdscode.New(n, k, t); unsupported != nil {
						Expect(err).To(MatchError(apierrors.IsInvalid, "IsInvalid"), fmt.Sprint(n, k, t))
						break
					}
					Expect(err).NotTo(HaveOccurred(), fmt.Sprint(n, k, t))
					admitted++
				}
			}
		}
		Expect(admitted).To(BeNumerically(">", 414))
	})
})
