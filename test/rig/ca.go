package rig

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"time"
)

// CA is a certificate authority for one test.
type CA struct {
	// File holds its certificate.
	File string

	t    T
	cert *x509.Certificate
	key  *ecdsa.PrivateKey
}

// KeyPair names the PEM files of a certificate and its key.
type KeyPair struct{ CertFile, KeyFile string }

// NewCA returns a new authority, which nothing trusts yet.
func NewCA(t T) *CA {
	t.Helper()
	ca := &CA{t: t, cert: template("test CA"), key: newKey(t)}
	ca.cert.IsCA, ca.cert.BasicConstraintsValid, ca.cert.KeyUsage = true, true, x509.KeyUsageCertSign
	ca.File = ca.sign(ca.cert, ca.key).CertFile
	return ca
}

// Issue returns a certificate for a client or a server with the given name or address.
func (ca *CA) Issue(name string) KeyPair {
	ca.t.Helper()
	return ca.IssueShifted(name, 0)
}

// IssueShifted is Issue by a clock that is ahead by shift.
func (ca *CA) IssueShifted(name string, shift time.Duration) KeyPair {
	ca.t.Helper()
	cert := template(name)
	cert.NotBefore, cert.NotAfter = cert.NotBefore.Add(shift), cert.NotAfter.Add(shift)
	if ip := net.ParseIP(name); ip != nil {
		cert.IPAddresses = []net.IP{ip}
	} else {
		cert.DNSNames = []string{name}
	}
	return ca.sign(cert, newKey(ca.t))
}

func (ca *CA) sign(cert *x509.Certificate, key *ecdsa.PrivateKey) KeyPair {
	certDER, err := x509.CreateCertificate(rand.Reader, cert, ca.cert, key.Public(), ca.key)
	Check(ca.t, err)
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	Check(ca.t, err)
	dir := Dir(ca.t)
	pair := KeyPair{dir + "/cert.pem", dir + "/key.pem"}
	WriteFile(ca.t, pair.CertFile, string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certDER})), 0o644)
	WriteFile(ca.t, pair.KeyFile, string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER})), 0o600)
	return pair
}

func template(name string) *x509.Certificate {
	now := time.Now()
	return &x509.Certificate{Subject: pkix.Name{CommonName: name}, NotBefore: now.Add(-time.Hour), NotAfter: now.Add(time.Hour)}
}

func newKey(t T) *ecdsa.PrivateKey {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	Check(t, err)
	return key
}
