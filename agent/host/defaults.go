package host

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"os"
	"time"

	"sm-agent/agent/settings"
)

// Default is the standard Identity, Discovery and Connection, which follow the settings. Embed it to change one method.
type Default struct{}

// DeviceID returns the configured name, or else the host name. It does not use the
// machine id, which changes at each boot on a read-only root.
func (Default) DeviceID(configured string) (string, error) {
	if configured != "" {
		return configured, nil
	}
	return os.Hostname()
}

// Endpoints returns the configured URL.
func (Default) Endpoints(_ context.Context, _ Service, configured string) ([]string, error) {
	return []string{configured}, nil
}

// Dial opens a plain connection. TCP keep-alive is off to save data, because each protocol detects a dead peer by itself.
func (Default) Dial(ctx context.Context, _ Service, address string) (net.Conn, error) {
	dialer := net.Dialer{Timeout: 30 * time.Second, KeepAlive: -1}
	return dialer.DialContext(ctx, "tcp", address)
}

// TLS reads the files at each call, so a renewed certificate or a new CA needs no restart.
func (Default) TLS(service Service, files settings.TLS) (*tls.Config, error) {
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if files.CA == "" {
		config.RootCAs = systemRoots.load()
	} else {
		pem, err := os.ReadFile(files.CA)
		if err != nil {
			return nil, fmt.Errorf("%s-ca: %w", service, err)
		}
		if config.RootCAs = x509.NewCertPool(); !config.RootCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("%s-ca: %s holds no PEM certificate", service, files.CA)
		}
	}
	if files.Cert != "" {
		pair, err := tls.LoadX509KeyPair(files.Cert, files.Key)
		if err != nil {
			return nil, fmt.Errorf("%s-cert %s and its key %s: %w", service, files.Cert, files.Key, err)
		}
		config.Certificates = []tls.Certificate{pair}
	}
	return config, nil
}
