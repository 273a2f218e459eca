package c8y

import (
	"cmp"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"sm-agent/agent/host"
	"sm-agent/agent/settings"
	"sm-agent/internal/durable"
	"sm-agent/internal/jsonx"
)

// bridgeCert is where thin-edge.io keeps the certificate that its bridge uses.
const bridgeCert = "/etc/tedge/device-certs/tedge-certificate.pem"

func certFiles(s *settings.Settings) (cert, key string) {
	files := s.C8y.Tenant.TLS
	return cmp.Or(files.Cert, filepath.Join(s.StateDir, "c8y/cert.pem")), cmp.Or(files.Key, filepath.Join(s.StateDir, "c8y/key.pem"))
}

// deviceID returns the setting, or else the certificate's common name, or else the device's name.
func deviceID(h *host.Host) (id string, err error) {
	s := h.Settings
	path, _ := certFiles(s)
	if id = s.C8y.DeviceID; id == "" {
		id, _ = commonName(path) // each attempt to connect reports a bad certificate
	}
	if id == "" && s.C8y.Bridge {
		id, _ = commonName(bridgeCert) // there may be no thin-edge.io
	}
	if id == "" {
		if id, err = h.Identity.DeviceID(s.DeviceID); err != nil {
			return "", fmt.Errorf("c8y-device-id is not set, and the device has no name: %w", err)
		}
	}
	if !s.C8y.Bridge && (strings.Contains(id, ":") || len(id) > 64) {
		return "", fmt.Errorf("c8y-device-id: %q has a colon or more than 64 bytes, which Cumulocity does not take", id)
	}
	return id, nil
}

func commonName(path string) (string, error) {
	rest, err := os.ReadFile(path)
	if err != nil {
		return "", err
	}
	for block, rest := pem.Decode(rest); block != nil; block, rest = pem.Decode(rest) {
		if cert, err := x509.ParseCertificate(block.Bytes); err == nil {
			return cert.Subject.CommonName, nil
		}
	}
	return "", fmt.Errorf("%s holds no PEM certificate", path)
}

// showCert is the command cert. It never replaces a certificate, since the cloud may trust only that one.
func showCert(h *host.Host, asJSON bool) error {
	certPath, keyPath := certFiles(h.Settings)
	id, err := commonName(certPath)
	if errors.Is(err, os.ErrNotExist) {
		if id, err = deviceID(h); err == nil {
			err = makeCert(id, certPath, keyPath, h.Settings.C8y.Tenant.TLS.Key == "")
		}
	} else if want := h.Settings.C8y.DeviceID; err == nil && want != "" && want != id {
		err = fmt.Errorf("%s is for %q, not %q; remove it and its key to make another", certPath, id, want)
	}
	if err != nil {
		return err
	}
	content, err := os.ReadFile(certPath)
	if err != nil {
		return err
	}
	var cert []byte // the file may hold the key too
	for block, rest := pem.Decode(content); block != nil; block, rest = pem.Decode(rest) {
		if block.Type == "CERTIFICATE" {
			cert = append(cert, pem.EncodeToMemory(block)...)
		}
	}
	if asJSON {
		fmt.Printf("%s\n", jsonx.Marshal(func(w *jsonx.Writer) {
			w.String("deviceId", id)
			w.String("certFile", certPath)
			w.String("keyFile", keyPath)
			w.Bytes("certificate", cert)
		}))
		return nil
	}
	fmt.Fprintf(os.Stderr, "The certificate of %q is %s, and its key is %s.\nIn Cumulocity, upload it under Device Management > Management > "+
		"Trusted certificates, with auto registration on.\n", id, certPath, keyPath)
	_, err = os.Stdout.Write(cert)
	return err
}

// makeCert writes a self-signed P-256 certificate. It never expires, because nobody could renew it, and its start date is fixed,
// because the clock may be wrong. The DER is encoded here, because x509's encoder is larger than this whole front.
func makeCert(id, certPath, keyPath string, ownKey bool) error {
	// A key without a certificate in the default place was left by an interrupted run, and may be replaced.
	if _, err := os.Lstat(keyPath); err == nil && !ownKey {
		return fmt.Errorf("%s exists without %s; move it away to make a new pair", keyPath, certPath)
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return err
	}
	secret, _ := key.Bytes() // a key that was just made is valid
	point, _ := key.PublicKey.Bytes()
	const (
		integer, bits, octets, utf8, utcTime, longTime, sequence, set = 2, 3, 4, 12, 23, 24, 0x30, 0x31

		ecKey, p256      = "\x06\x07\x2a\x86\x48\xce\x3d\x02\x01", "\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07"
		ecdsaWithSHA256  = "\x30\x0a\x06\x08\x2a\x86\x48\xce\x3d\x04\x03\x02"
		cn, constraints  = "\x06\x03\x55\x04\x03", "\x06\x03\x55\x1d\x13"
		version3, isTrue = "\xa0\x03\x02\x01\x02", "\x01\x01\xff"
	)
	subject := der(sequence, der(set, der(sequence, cn, der(utf8, id))))
	body := der(sequence, version3, der(integer, rand.Text()[:16]), ecdsaWithSHA256, subject,
		der(sequence, der(utcTime, "250101000000Z"), der(longTime, "99991231235959Z")), subject,
		der(sequence, der(sequence, ecKey, p256), der(bits, "\x00", string(point))),
		// Cumulocity only trusts a certificate that is a CA.
		der(0xa3, der(sequence, der(sequence, constraints, isTrue, der(octets, der(sequence, isTrue))))))
	sum := sha256.Sum256([]byte(body))
	signature, err := ecdsa.SignASN1(rand.Reader, key, sum[:])
	if err != nil {
		return err
	}
	private := der(sequence, der(integer, "\x01"), der(octets, string(secret)), der(0xa0, p256), der(0xa1, der(bits, "\x00", string(point))))
	if err := writePEM(keyPath, 0o600, "EC PRIVATE KEY", private); err != nil {
		return err
	}
	return writePEM(certPath, 0o644, "CERTIFICATE", der(sequence, body, ecdsaWithSHA256, der(bits, "\x00", string(signature))))
}

// der encodes a value of less than 64 KiB.
func der(tag byte, parts ...string) string {
	content := strings.Join(parts, "")
	length := []byte{byte(len(content))}
	if n := len(content); n > 0xff {
		length = []byte{0x82, byte(n >> 8), byte(n)}
	} else if n > 0x7f {
		length = []byte{0x81, byte(n)}
	}
	return string(slices.Concat([]byte{tag}, length)) + content
}

func writePEM(path string, mode os.FileMode, typ, content string) error {
	return durable.WriteFile(path, mode, func(w io.Writer) error { return pem.Encode(w, &pem.Block{Type: typ, Bytes: []byte(content)}) })
}
