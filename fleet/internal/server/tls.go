package server

import (
	"crypto/tls"
	"fmt"
	"log/slog"
	"sync"
	"time"
)

// recheck is how long a certificate is used before its files are read again.
const recheck = time.Second

type certificate struct {
	certFile, keyFile string

	mu        sync.Mutex
	current   *tls.Certificate
	read      time.Time
	complaint string
}

// newTLS returns nil if there is no certificate.
func newTLS(certFile, keyFile string) (*tls.Config, error) {
	if certFile == "" {
		return nil, nil
	}
	c := &certificate{certFile: certFile, keyFile: keyFile}
	if err := c.load(); err != nil {
		return nil, fmt.Errorf("TLS certificate %s and key %s: %w", certFile, keyFile, err)
	}
	return &tls.Config{MinVersion: tls.VersionTLS12, GetCertificate: c.get}, nil
}

func (c *certificate) load() error {
	pair, err := tls.LoadX509KeyPair(c.certFile, c.keyFile)
	if c.read = time.Now(); err == nil {
		c.current, c.complaint = &pair, ""
	}
	return err
}

// get keeps the old certificate while a renewal is half written.
func (c *certificate) get(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Since(c.read) >= recheck {
		if err := c.load(); err != nil && err.Error() != c.complaint {
			c.complaint = err.Error()
			slog.Warn("the TLS certificate cannot be read again, so the old one stays", "error", err)
		}
	}
	return c.current, nil
}
