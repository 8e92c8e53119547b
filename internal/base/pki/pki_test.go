package pki

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"testing"
	"time"

	. "github.com/onsi/gomega"
)

var start = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

func issue(g Gomega, ca *Authority, role Role, now time.Time) KeyPair {
	pair, err := ca.Issue(role, now)
	g.Expect(err).NotTo(HaveOccurred())
	return pair
}

func authority(g Gomega) *Authority {
	ca, err := NewAuthority("volume", start)
	g.Expect(err).NotTo(HaveOccurred())
	return ca
}

func verify(g Gomega, pair KeyPair, ca []byte, usage x509.ExtKeyUsage, now time.Time) error {
	parsed, err := tls.X509KeyPair(pair.Cert, pair.Key)
	g.Expect(err).NotTo(HaveOccurred())
	g.Expect(parsed.Leaf.Subject.Organization).To(ConsistOf("volume"))
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(ca)
	_, err = parsed.Leaf.Verify(x509.VerifyOptions{Roots: roots, KeyUsages: []x509.ExtKeyUsage{usage}, CurrentTime: now})
	return err
}

func TestEachRoleHasOneUse(t *testing.T) {
	g := NewWithT(t)
	ca := authority(g)
	shard, client := issue(g, ca, Shard, start), issue(g, ca, Client, start)
	g.Expect(verify(g, shard, client.CA, x509.ExtKeyUsageServerAuth, start)).To(Succeed())
	g.Expect(verify(g, shard, client.CA, x509.ExtKeyUsageClientAuth, start)).NotTo(Succeed())
	g.Expect(verify(g, client, shard.CA, x509.ExtKeyUsageClientAuth, start)).To(Succeed())
	g.Expect(verify(g, client, shard.CA, x509.ExtKeyUsageServerAuth, start)).NotTo(Succeed())
}

func TestFresh(t *testing.T) {
	g := NewWithT(t)
	ca := authority(g)
	pair, stranger := issue(g, ca, Client, start), issue(g, authority(g), Client, start)
	g.Expect(ca.Fresh(pair, Client, start.Add(leafLifetime/2))).To(BeTrue())
	g.Expect(ca.Fresh(pair, Client, start.Add(leafLifetime*3/4))).To(BeFalse(), "near its end")
	g.Expect(ca.Fresh(pair, Shard, start)).To(BeFalse(), "another role")
	g.Expect(ca.Fresh(KeyPair{pair.CA, stranger.Cert, stranger.Key}, Client, start)).To(BeFalse(), "another CA's")
	g.Expect(ca.Fresh(KeyPair{stranger.CA, pair.Cert, pair.Key}, Client, start)).To(BeFalse(), "trusts another CA")
	g.Expect(ca.Fresh(KeyPair{pair.CA, pair.Cert, stranger.Key}, Client, start)).To(BeFalse(), "wrong key")
	g.Expect(ca.Fresh(KeyPair{}, Client, start)).To(BeFalse(), "empty")
}

func TestRenewedAuthorityAndItsPredecessorTrustEachOther(t *testing.T) {
	g := NewWithT(t)
	old := authority(g)
	g.Expect(old.Renewed(start.Add(authorityLifetime / 2))).To(BeIdenticalTo(old))

	now := start.Add(authorityLifetime / 4 * 3)
	renewed, err := old.Renewed(now)
	g.Expect(err).NotTo(HaveOccurred())
	before, after := issue(g, old, Client, now), issue(g, renewed, Client, now)
	g.Expect(bytes.Equal(before.CA, after.CA)).To(BeFalse())
	g.Expect(verify(g, before, after.CA, x509.ExtKeyUsageClientAuth, now)).To(Succeed())
	g.Expect(verify(g, after, before.CA, x509.ExtKeyUsageClientAuth, now)).To(Succeed())
}

func TestLoadAuthorityRefusesALeaf(t *testing.T) {
	g := NewWithT(t)
	leaf := issue(g, authority(g), Shard, start)
	g.Expect(LoadAuthority(leaf.Cert, leaf.Key)).Error().To(MatchError(ContainSubstring("not a volume's CA")))
}
