package download

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"sm-agent/agent"
	"sm-agent/agent/host"
	"sm-agent/agent/internal/web"
	"sm-agent/agent/settings"
	"sm-agent/proto"
)

// signed returns a directory with a file "a", its signature, and the key, which d trusts.
func signed(d *device, content []byte) string {
	dir := d.t.TempDir()
	check(d.t, os.WriteFile(dir+"/a", content, 0o600))
	cmd := exec.Command("sh", "-c", "minisign -G -W -p pub -s key && minisign -S -s key -m a")
	cmd.Dir = dir
	check(d.t, cmd.Run())
	d.host.Settings.TrustKeys, d.host.Settings.Download.RequireSignature = dir+"/pub", true
	d.start("first boot")
	return dir
}

func TestSignatureIsKeptWithItsFile(t *testing.T) {
	d, content := newDevice(t), randomBytes(1, 1000)
	dir := signed(d, content)
	server := httptest.NewServer(http.FileServer(http.Dir(dir)))
	file := proto.File{URL: server.URL + "/a?x=1"}
	d.wantFile(1, file, content)
	server.Close()
	d.start("second boot")
	d.wantFile(1, file, content)
	want(t, "events", d.steps(), "")

	check(t, os.Rename(signed(d, nil)+"/pub", dir+"/pub"))
	d.host.Settings.TrustKeys = dir + "/pub"
	d.start("second boot")
	d.wantFailure(1, file, "signature")
}

func TestLocalFile(t *testing.T) {
	d, content := newDevice(t), randomBytes(1, 300_000)
	path := t.TempDir() + "/a b"
	check(t, os.WriteFile(path, content, 0o600))
	file := proto.File{URL: (&url.URL{Scheme: "file", Path: path}).String()}
	want(t, "path", d.wantFile(1, file, content), path)
	d.wantFailure(1, proto.File{URL: file.URL, Size: 1}, "size")
	d.wantFailure(1, proto.File{URL: file.URL + "x"}, "no such file")
	d.wantFailure(1, withSum(file, nil), "sha256")
	want(t, "copied", strings.HasPrefix(d.wantFile(1, withSum(file, content), content), d.dir), true)
	d.Release(1, true)
	want(t, "kept files", len(d.files()), 0)

	dir := signed(d, content)
	d.wantFile(2, proto.File{URL: "file://" + dir + "/a"}, content)
	d.wantFailure(2, file, "a b.minisig")
}

type mirrorList []string

func (m mirrorList) Endpoints(context.Context, host.Service, string) ([]string, error) { return m, nil }

func TestMirrors(t *testing.T) {
	d, content := newDevice(t), randomBytes(1, 100_000)
	gone, wrong := newServer(t, nil, behaviour{}), newServer(t, randomBytes(2, 10), behaviour{})
	failing, good := newServer(t, content, behaviour{validator: "date"}), newServer(t, content, behaviour{validator: "etag"})
	gone.thenStatus, failing.cuts, failing.thenStatus = http.StatusNotFound, []int{30_000}, http.StatusBadGateway
	d.host.Discovery = mirrorList{gone.URL, wrong.URL, failing.URL, good.URL}
	d.wantFile(1, withSum(gone.file(), content), content)
	want(t, "requests", strings.Join([]string{gone.requests(), wrong.requests(), failing.requests(), good.requests()}, "; "),
		"HEAD GET; GET; GET 30000-; 30000-")
}

func TestWhoGetsWhichCredentials(t *testing.T) {
	d := newDevice(t)
	d.host.Logins = append(d.host.Logins, func(_ context.Context, u *url.URL, refused bool) (string, error) {
		if u.Host != "cloud.test" {
			return "", nil
		}
		return fmt.Sprint("Bearer refused-", refused), nil
	})
	for _, c := range []struct{ setting, url, bearer, asked, want string }{
		{"", "https://a.test/x", "own", "https://A.test:443/x.minisig", "Bearer own"},
		{"", "https://u:p@a.test/x", "", "https://a.test/y", "Basic dTpw"},
		{"", "https://a.test/x", "own", "http://a.test/x", ""},
		{"", "https://a.test/x", "own", "https://a.test:444/x", ""},
		{"", "https://a.test/x", "own", "https://mirror.a.test/x", ""},
		{"", "https://a.test/x", "own", "https://cloud.test/x", "Bearer refused-true"},
		{"a.test", "https://a.test/x", "own", "https://a.test/x", "Bearer own"},
		{"a.test", "https://b.test/x", "own", "https://a.test/x", "Bearer set"},
		{"a.test", "http://a.test/x", "", "http://a.test/x", ""},
		{"a.test", "https://a.test:8443/x", "", "https://a.test:8443/x", ""},
		{"a.test:443", "http://a.test:443/x", "", "http://a.test:443/x", ""},
		{"a.test:80", "http://a.test/x", "", "http://a.test/x", "Bearer set"},
		{"[::1]:8443", "https://[::1]:8443/x", "", "https://[::1]:8443/x", "Bearer set"},
		{"https://a.test:8443", "http://a.test:8443/x", "", "http://a.test:8443/x", ""},
	} {
		d.set(func(s *settings.Download) { s.Host, s.Token = c.setting, "set" })
		o, _ := d.originOf(&proto.File{URL: c.url, Bearer: c.bearer})
		asked, _ := url.Parse(c.asked)
		got, err := o.credentials(t.Context(), asked, true)
		check(t, err)
		want(t, fmt.Sprint(c), got, c.want)
	}
}

func TestNewRateAndPauseReachARunningDownload(t *testing.T) {
	d, content := newDevice(t), randomBytes(1, 100_000)
	s := newServer(t, content, behaviour{})
	d.set(func(s *settings.Download) { s.Rate = 10 }) // hours, if it stayed
	cause := errors.New("paused")
	ctx, pause := context.WithCancelCause(t.Context())
	onResumed, record := func() { pause(cause) }, d.host.Emit
	s.with(func() { s.cuts = []int{1} })
	d.host.Emit = func(e proto.Event) {
		if record(e); e.Type == proto.DownloadResumed {
			onResumed()
		}
	}
	file := withSum(s.file(), content)
	_, err := d.Fetch(ctx, agent.Download{About: proto.Event{Operation: 1, Name: "m"}, File: &file})
	want(t, "error", err, cause)
	want(t, "events", d.steps(), "started 0/0, resumed 1/100000")

	var lifted atomic.Bool
	onResumed = func() {
		time.AfterFunc(300*time.Millisecond, func() {
			lifted.Store(true)
			d.set(func(s *settings.Download) { s.Rate = 0 })
		})
	}
	d.wantFile(1, file, content)
	want(t, "held back until then", lifted.Load(), true)
}

func TestRateLimiter(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for _, rate := range []int64{1, 1000, 64 << 10, 10 << 30} {
			var p rateLimiter
			start, n := time.Now(), len(portion(make([]byte, bufferBytes), rate))
			for sent := int64(0); sent < 2*rate; sent += int64(n) {
				check(t, p.wait(t.Context(), n, rate))
			}
			want(t, fmt.Sprint("time at ", rate), time.Since(start).Round(time.Millisecond), 2*time.Second-rateInterval)
		}
	})
}

func TestProgressEventsAreLimited(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for _, c := range []struct {
			total  int64
			took   time.Duration
			events int
		}{{10_000, 10 * time.Second, 10}, {10_000, 1000 * time.Second, 100}, {0, 100 * time.Second, 10}} {
			events := 0
			p := progress{emit: func(proto.Event) { events++ }, about: proto.Event{Total: c.total}, reportedAt: time.Now()}
			for range 10_000 {
				time.Sleep(c.took / 10_000)
				if p.about.Bytes++; p.due(time.Now()) {
					p.report(proto.DownloadProgress, "")
				}
			}
			want(t, fmt.Sprint(c), events, c.events)
		}
	})
}

func TestPausesGrowAndAreCapped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := &Downloader{host: &host.Host{Discovery: host.Default{}}, settings: settings.Download{Retries: 10, MaxBackoff: time.Minute}}
		for _, asked := range []time.Duration{0, 20 * time.Second, 24 * time.Hour} {
			f, last, tries := &fetch{origin: origin{Downloader: d}, entry: &entry{}}, time.Now(), 0
			err := f.retry(t.Context(), &url.URL{}, func(context.Context, *url.URL) error {
				most := min(time.Second<<tries/2, time.Minute)
				least := most / 2
				if asked > 0 {
					least, most = min(asked, time.Minute), min(asked+asked/10, time.Minute)
				}
				if pause := time.Since(last); tries > 0 && (pause < least || pause > most) {
					t.Errorf("pause %d is %v, want from %v to %v", tries, pause, least, most)
				}
				last, tries = time.Now(), tries+1
				return &web.Error{Host: "h", Status: http.StatusServiceUnavailable, Temporary: true, RetryAfter: asked}
			})
			want(t, "error", fmt.Sprint(err), "h answered 503 Service Unavailable (tries: 11)")
		}
	})
}
