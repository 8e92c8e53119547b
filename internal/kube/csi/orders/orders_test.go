package orders

import (
	"testing"

	. "github.com/onsi/gomega"

	"github.com/ecvolume/ecvolume/internal/base/pki"
)

func TestOnlyItsKeeperOpensASpec(t *testing.T) {
	g, spec := NewWithT(t), Spec{Handle: "team/data", Generation: 7, Keys: pki.KeyPair{Key: []byte("secret")}}
	key, err := NewKey()
	g.Expect(err).NotTo(HaveOccurred())
	other, err := NewKey()
	g.Expect(err).NotTo(HaveOccurred())
	sealed, err := spec.Seal("one", key.PublicKey().Bytes())
	g.Expect(err).NotTo(HaveOccurred())
	g.Expect(string(sealed.Box)).NotTo(ContainSubstring(spec.Handle))
	g.Expect(Decode[Orders](Encode(Orders{Run: []Sealed{sealed}})).Run[0].Open(key)).To(Equal(spec))
	g.Expect(sealed.Open(other)).Error().To(HaveOccurred())
	sealed.ID = "another"
	g.Expect(sealed.Open(key)).Error().To(HaveOccurred())
	g.Expect(spec.Seal("one", []byte("no key"))).Error().To(HaveOccurred())
}

func TestAReportThatIsMalformedSaysNothing(t *testing.T) {
	for _, text := range []string{"", "{", `{"term":5,"engines":7}`, "null"} {
		NewWithT(t).Expect(Decode[Report](text)).To(BeZero(), text)
	}
}
