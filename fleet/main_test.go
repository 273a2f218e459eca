package main

import (
	"bufio"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"flag"
	"fmt"
	"io"
	"math/big"
	"net"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	ft "sm-agent/fleet/internal/fleettest"
	"sm-agent/fleet/internal/server"
)

func TestMain(m *testing.M) { ft.Main(m) }

// wantRun returns all that a command prints.
func wantRun(t *testing.T, status int, part string, args ...string) string {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute) // in case a server starts that should not
	defer cancel()
	var out strings.Builder
	if got := run(ctx, args, &out, &out); got != status || !strings.Contains(out.String(), part) {
		t.Fatalf("%q: got %d, want %d and %q in:\n%s", args, got, status, part, &out)
	}
	return out.String()
}

func lastWord(line string) string { return strings.TrimSpace(line[strings.LastIndex(line, " "):]) }

type running struct {
	address, metrics, password string
	stop                       func()
}

func start(t *testing.T, flags ...string) (r running) {
	t.Helper()
	ctx, cancel := context.WithCancel(context.Background())
	output, input := io.Pipe()
	status := make(chan int, 1)
	go func() {
		status <- run(ctx, append([]string{"serve", "--listen", "127.0.0.1:0"}, flags...), input, os.Stderr)
		ft.Must(0, input.Close())
	}()
	r.stop = sync.OnceFunc(func() {
		cancel()
		ft.Want(t, "the server's exit status", <-status, 0)
	})
	t.Cleanup(r.stop)
	for lines := bufio.NewScanner(output); r.address == "" && lines.Scan(); {
		for start, value := range map[string]*string{"Log in as admin ": &r.password, "Metrics ": &r.metrics, "sm-fleet ": &r.address} {
			if strings.HasPrefix(lines.Text(), start) {
				*value = lastWord(lines.Text())
			}
		}
	}
	return r
}

// call returns the status, and the cookie that is set. It uses a new connection.
func call(trusted *x509.CertPool, method, url, body string) (int, string) {
	transport := &http.Transport{TLSClientConfig: &tls.Config{RootCAs: trusted}, DisableKeepAlives: true}
	res, err := transport.RoundTrip(ft.Must(http.NewRequest(method, url, strings.NewReader(body))))
	if err != nil {
		return 0, err.Error()
	}
	defer res.Body.Close()
	return res.StatusCode, res.Header.Get("Set-Cookie")
}

func wantStatus(t *testing.T, want int, trusted *x509.CertPool, method, url, body string) (cookie string) {
	t.Helper()
	status, cookie := call(trusted, method, url, body)
	ft.Want(t, url+" "+cookie, status, want)
	return cookie
}

func login(password string) string { return fmt.Sprintf(`{"name":"admin","password":%q}`, password) }

func TestUsage(t *testing.T) {
	t.Setenv("SM_FLEET_DATA_DIR", t.TempDir())
	t.Setenv("SM_FLEET_LISTEN", "127.0.0.1:0")
	wantRun(t, 0, "sm-fleet "+version+"\n", "version")
	wantRun(t, 0, "reset-password NAME", "--help")
	wantRun(t, 0, "--max-artifact SIZE", "help", "serve")
	for line, want := range map[string]string{
		"": "Usage", "srve": "not a command", "serve now": "no argument", "serve --nope": "nope", "backup": "one FILE",
		"serve --tls-cert a": "go together", "serve --public-url fleet.example": "--public-url", "serve --public-url http://a/b": "no path",
		"serve --poll-interval 24h": "less than 24h", "serve --review-interval 0": "at least", "serve --max-artifact 1,5G": "8GiB",
		"serve --trusted-proxies proxy": "10.0.0.0/8", "serve --listen 8080": "HOST:PORT", "serve --api-rate 0": "from 1",
		"serve --database mysql://a": "postgres://", "restore a --artifacts gs://a": "s3://", "restore a --skip-ids -1": "from 0",
	} {
		wantRun(t, 2, want, strings.Fields(line)...)
	}
	wantRun(t, 1, "give the server's --data-dir", "reset-password", "admin")
	t.Setenv("SM_FLEET_POLL_INTERVAL", "often")
	wantRun(t, 2, `"often" for SM_FLEET_POLL_INTERVAL`, "serve")
	wantRun(t, 2, "at least 1s", "serve", "--poll-interval", "0") // the flag wins
}

func TestManualHasEachFlag(t *testing.T) {
	manual := string(ft.Must(os.ReadFile("../docs/fleet-server.md")))
	for _, c := range commands {
		flags := flag.NewFlagSet(c.name, flag.PanicOnError)
		c.define(flags)
		flags.VisitAll(func(f *flag.Flag) { ft.Want(t, f.Name, strings.Contains(manual, "`--"+f.Name+"`"), true) })
	}
}

func TestServeBackUpRestoreAndReset(t *testing.T) {
	ft.OnBoth(t, func(t *testing.T, database string) {
		data, file := []string{"--data-dir", t.TempDir(), "--database", database}, t.TempDir()+"/backup.zip"
		first := start(t, append(data, "--metrics-listen", "127.0.0.1:0")...)
		wantStatus(t, 200, nil, "GET", first.metrics, "")
		wantStatus(t, 404, nil, "GET", strings.Replace(first.metrics, "metrics", "api/v1/openapi.json", 1), "")
		wantStatus(t, 401, nil, "GET", "http://"+first.address+"/metrics", "")
		with := func(args ...string) []string { return slices.Concat(args, data) }
		if database == "" {
			wantRun(t, 1, "another sm-fleet is using", with("serve", "--listen", "127.0.0.1:0")...)
		}
		wantRun(t, 0, "Wrote 0 units", with("backup", file)...)
		wantRun(t, 1, "exists already", with("backup", file)...)
		ft.Want(t, "the backup's mode", ft.Must(os.Stat(file)).Mode(), 0o600)

		wantRun(t, 1, "no such user", with("reset-password", "nobody")...)
		reset := lastWord(wantRun(t, 0, "one-time password", with("reset-password", "Admin")...))
		wantStatus(t, 401, nil, "POST", "http://"+first.address+"/api/v1/session", login(first.password))
		wantStatus(t, 204, nil, "POST", "http://"+first.address+"/api/v1/session", login(reset))
		first.stop()
		wantRun(t, 1, "not empty", with("restore", file)...)

		dir := t.TempDir()
		wantRun(t, 0, "Restored 0 units", "restore", "--data-dir", dir, file)
		second := start(t, "--data-dir", dir)
		ft.Want(t, "the password of a later start", second.password, "")
		wantStatus(t, 204, nil, "POST", "http://"+second.address+"/api/v1/session", login(first.password))
	})
}

func TestDatabaseOfANewerFormatIsRefused(t *testing.T) {
	ft.OnBoth(t, func(t *testing.T, database string) {
		c := server.Config{DataDir: t.TempDir(), Database: database}
		fleet := ft.Must(server.OpenFleet(t.Context(), c))
		ft.Must(fleet.DB.Writer.Exec("INSERT INTO migrations VALUES (99)"))
		fleet.DB.Close()
		wantRun(t, 1, "its format is 99", "serve", "--listen", "127.0.0.1:0", "--data-dir", c.DataDir, "--database", database)
	})
}

// issue writes a new certificate and its key, and returns what trusts it.
func issue(certFile, keyFile string) *x509.CertPool {
	public, private, _ := ed25519.GenerateKey(rand.Reader)
	self := &x509.Certificate{SerialNumber: big.NewInt(1), NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{{127, 0, 0, 1}}}
	der := ft.Must(x509.CreateCertificate(rand.Reader, self, self, public, private))
	cert := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})
	key := pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: ft.Must(x509.MarshalPKCS8PrivateKey(private))})
	ft.Must(0, errors.Join(os.WriteFile(certFile, cert, 0o600), os.WriteFile(keyFile, key, 0o600)))
	trusted := x509.NewCertPool()
	trusted.AppendCertsFromPEM(cert)
	return trusted
}

func TestTLSCertificateIsRenewedWithNoRestart(t *testing.T) {
	ft.OnBoth(t, func(t *testing.T, database string) {
		dir := t.TempDir()
		flags := []string{"--data-dir", dir, "--database", database, "--tls-cert", dir + "/cert", "--tls-key", dir + "/key"}
		wantRun(t, 1, "TLS certificate", append([]string{"serve", "--listen", "127.0.0.1:0"}, flags...)...)
		old := issue(dir+"/cert", dir+"/key")
		s := start(t, flags...)
		cookie := wantStatus(t, 204, old, "POST", "https://"+s.address+"/api/v1/session", login(s.password))
		ft.Want(t, cookie, strings.Contains(cookie, "; Secure"), true)
		wantStatus(t, 400, nil, "GET", "http://"+s.address+"/healthz", "")

		renewed := issue(dir+"/cert", dir+"/next-key")
		time.Sleep(time.Second)
		wantStatus(t, 200, old, "GET", "https://"+s.address+"/healthz", "") // while the renewal is half done
		ft.Check(t, os.Rename(dir+"/next-key", dir+"/key"))
		time.Sleep(time.Second)
		wantStatus(t, 200, renewed, "GET", "https://"+s.address+"/healthz", "")
	})
}
