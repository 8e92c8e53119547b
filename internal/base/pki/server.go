package pki

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"fmt"
	"net"
	"regexp"
	"time"
)

var hostName = regexp.MustCompile(`^(\*\.)?[\w-]+(\.[\w-]+)*$`)

// IssueServer makes a key and a certificate for a server whose clients check the name or IP address that they dialled.
func (a *Authority) IssueServer(hosts []string, now time.Time) (KeyPair, error) {
	template := newTemplate(a.volume(), "server", now, leafLifetime)
	template.KeyUsage, template.ExtKeyUsage = x509.KeyUsageDigitalSignature, []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}
	for _, host := range hosts {
		switch ip := net.ParseIP(host); {
		case ip != nil:
			template.IPAddresses = append(template.IPAddresses, ip)
		case hostName.MatchString(host):
			template.DNSNames = append(template.DNSNames, host)
		default:
			return KeyPair{}, fmt.Errorf("%q is not a host's name or IP address", host)
		}
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return KeyPair{}, err
	}
	pair, err := sign(template, key, a.cert, a.key)
	pair.CA = a.pair.Cert
	return pair, err
}
