package host

import (
	"crypto/x509"
	"fmt"
	"hash/fnv"
	"os"
	"path/filepath"
	"sync"
)

// systemRoots caches the system's CAs for as long as their files stay the same. crypto/x509 would read them only once.
var systemRoots rootCache

type rootCache struct {
	mu    sync.Mutex
	stamp uint64 // of the names, sizes and times of the files
	pool  *x509.CertPool
}

func (c *rootCache) load() *x509.CertPool {
	sum := fnv.New64()
	var files []string
	for _, path := range rootFiles() {
		if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() {
			fmt.Fprintln(sum, path, info.Size(), info.ModTime().UnixNano())
			files = append(files, path)
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.pool != nil && c.stamp == sum.Sum64() {
		return c.pool
	}
	c.pool, c.stamp = x509.NewCertPool(), sum.Sum64()
	for _, path := range files {
		pem, err := os.ReadFile(path)
		if c.pool.AppendCertsFromPEM(pem); err != nil && !os.IsPermission(err) {
			c.stamp = 0 // the next connection tries again
		}
	}
	return c.pool
}

// rootFiles returns the first of the distributions' bundles that exists, and the files of their directories.
// SSL_CERT_FILE and SSL_CERT_DIR take the place of each, as they do for OpenSSL.
func rootFiles() (files []string) {
	bundles := []string{
		"/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/ca-bundle.pem", "/etc/pki/tls/cacert.pem",
		"/etc/pki/ca-trust/extracted/pem/tls-ca-bundle.pem", "/etc/ssl/cert.pem",
	}
	if file := os.Getenv("SSL_CERT_FILE"); file != "" {
		bundles = []string{file}
	}
	for _, bundle := range bundles {
		if _, err := os.Stat(bundle); err == nil {
			files = append(files, bundle)
			break
		}
	}
	dirs := filepath.SplitList(os.Getenv("SSL_CERT_DIR"))
	if len(dirs) == 0 {
		dirs = []string{"/etc/ssl/certs", "/etc/pki/tls/certs"}
	}
	for _, dir := range dirs {
		entries, _ := os.ReadDir(dir) // most systems have only one of them
		for _, entry := range entries {
			path := filepath.Join(dir, entry.Name())
			// A link that is named by a hash leads to another file of the same directory.
			if target, err := os.Readlink(path); err != nil || filepath.Base(target) != target {
				files = append(files, path)
			}
		}
	}
	return files
}
