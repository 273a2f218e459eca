package blackbox

import (
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"sm-agent/test/rig"
)

// payload returns n bytes in which no part is like another.
func payload(n int) string {
	content := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(n), byte(n >> 8)}).Read(content) // it never fails
	return string(content)
}

func sumField(content string) rig.Fields {
	return rig.Fields{"sha256": fmt.Sprintf("%x", sha256.Sum256([]byte(content)))}
}

// offering serves content at any path, with ranges.
func offering(content string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("ETag", fmt.Sprintf(`"%x"`, sha256.Sum256([]byte(content))))
		http.ServeContent(w, r, "", time.Time{}, strings.NewReader(content))
	}
}

// stopping sends the first n bytes of content, and then cuts the connection or falls silent.
func stopping(content string, n int, silent bool) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Length", fmt.Sprint(len(content)))
		fmt.Fprint(w, content[:n])
		if w.(http.Flusher).Flush(); silent {
			<-r.Context().Done()
		}
	}
}

func answering(status int, header ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		for i := 0; i < len(header); i += 2 {
			w.Header().Set(header[i], header[i+1])
		}
		w.WriteHeader(status)
	}
}

// inTurn refuses HEAD, and gives each GET to the next handler. The last takes the rest.
func inTurn(handlers ...http.HandlerFunc) http.HandlerFunc {
	var gets atomic.Int32
	return func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodHead {
			w.WriteHeader(http.StatusMethodNotAllowed)
			return
		}
		handlers[min(int(gets.Add(1)), len(handlers))-1](w, r)
	}
}

func wantHandedOver(t *testing.T, r rig.Response, plugin *rig.Plugin, content string) {
	t.Helper()
	if got := plugin.File("file"); r.Status != "successful" || got != content {
		t.Errorf("got %.500s, and %d bytes for the plugin; want success, and the right %d", r.Text, len(got), len(content))
	}
	rig.Check(t, os.RemoveAll(plugin.Home+"/file"))
}

// downloaded returns how many bytes of files the agent holds.
func downloaded(d *rig.Device) (bytes int64) {
	for name, info := range rig.Files(d.Agent.StateDir + "/downloads") {
		if !strings.HasPrefix(filepath.Base(name), ".") {
			bytes += info.Size()
		}
	}
	return bytes
}

func TestDownloadRefusalIsFinal(t *testing.T) {
	d, _ := started(t)
	for _, status := range []int{401, 403, 404} {
		web := rig.NewWeb(t, answering(status))
		wantFailure(t, d.Download(status, web.URL+"/a", nil), fmt.Sprint(status), web.Host)
		want(t, "requests", web.Asked(), "HEAD /a, GET /a")
	}
	wantCalls(t, d.Agent)
}

func TestDownloadWaitsAsLongAsAsked(t *testing.T) {
	skewed := time.Now().AddDate(1, 0, 0).UTC()
	for name, busy := range map[string]http.HandlerFunc{
		"seconds": answering(503, "Retry-After", "2"),
		"date":    answering(429, "Date", skewed.Format(http.TimeFormat), "Retry-After", skewed.Add(2*time.Second).Format(http.TimeFormat)),
		"ACE":     answering(503, "X-ACE-BackOff", "2"),
		// These are cut down to the setting.
		"a day in seconds": answering(429, "Retry-After", "86400"),
		"a year as a date": answering(503, "Retry-After", skewed.Format(http.TimeFormat)),
		"a day from ACE":   answering(503, "X-ACE-BackOff", "86400"),
	} {
		t.Run(name, func(t *testing.T) {
			d, plugin := prepared(t)
			d.Agent.Set("download-max-backoff", "2500ms")
			start(d)
			web := rig.NewWeb(t, inTurn(busy, offering("file")))
			wantHandedOver(t, d.Download(1, web.URL+"/a", nil), plugin, "file")
			if visits := web.Visits(); len(visits) != 3 || visits[2].At.Sub(visits[1].At) < 2*time.Second {
				t.Errorf("want one more GET, no sooner than after 2 s: %v", visits)
			}
		})
	}
}

func TestDownloadTriesAreBounded(t *testing.T) {
	d, _ := prepared(t)
	d.Agent.Set("download-retries", "3")
	d.Agent.Set("download-max-backoff", "20ms")
	start(d)
	web := rig.NewWeb(t, inTurn(answering(503)))
	wantFailure(t, d.Download(1, web.URL+"/a", nil), "503", web.Host)
	want(t, "requests", web.Asked(), "HEAD /a"+strings.Repeat(", GET /a", 4))
}

func TestDownloadPausesStartShortAndGrow(t *testing.T) {
	d, plugin := started(t)
	web := rig.NewWeb(t, inTurn(answering(500), answering(502), offering("file")))
	wantHandedOver(t, d.Download(1, web.URL+"/a", nil), plugin, "file")
	told, visits := regexp.MustCompile(`trying again in (\S+)`).FindAllStringSubmatch(d.Agent.Log(), -1), web.Visits()
	if len(told) != 2 || len(visits) != 4 {
		t.Fatalf("pauses %q, requests %s", told, web.Asked())
	}
	for i, match := range told {
		pause, err := time.ParseDuration(match[1])
		rig.Check(t, err)
		if step, took := time.Second<<i, visits[i+2].At.Sub(visits[i+1].At); pause < step/2 || pause > step || took < step/2 {
			t.Errorf("pause %d is told as %v and took %v, want from %v to %v", i, pause, took, step/2, step)
		}
	}
}

func TestDownloadOnASlowLink(t *testing.T) {
	d, plugin := prepared(t)
	d.Agent.Set("download-idle-timeout", "2s")
	notify := d.Agent.Notify(2 * time.Second)
	start(d)
	const content = "0123456789"
	web := rig.NewWeb(t, inTurn(stopping(content, 0, true), func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Length", "10")
		for i := range content {
			time.Sleep(500 * time.Millisecond)
			fmt.Fprint(w, content[i:i+1])
			w.(http.Flusher).Flush()
		}
	}))
	wantHandedOver(t, d.Download(1, web.URL+"/a", nil), plugin, content)
	want(t, "requests", web.Asked(), "HEAD /a, GET /a, GET /a")
	wantText(t, "the log", d.Agent.Log(), "silent for 2s")
	if pings := notify.Notices("WATCHDOG=1"); len(pings) < 4 {
		t.Errorf("%d pings of the watchdog in more than 7 s", len(pings))
	}
}

func TestDownloadFromAServerThatOnlySendsContinue(t *testing.T) {
	d, plugin := prepared(t)
	d.Agent.Set("download-idle-timeout", "1s")
	d.Agent.Set("download-retries", "1")
	start(d)
	web := rig.NewWeb(t, func(w http.ResponseWriter, r *http.Request) {
		for i := 0; i < 600 && r.Context().Err() == nil; i++ {
			w.WriteHeader(http.StatusContinue)
			time.Sleep(100 * time.Millisecond)
		}
	})
	wantFailure(t, d.Download(1, web.URL+"/a", nil), web.Host, "stalled for 1s", "tries: 2")
	wantHandedOver(t, d.Download(2, rig.NewWeb(t, offering("file")).URL+"/a", nil), plugin, "file")
}

func TestDownloadLeavesNoConnectionOpen(t *testing.T) {
	d, plugin := prepared(t)
	start(d)
	var open atomic.Int32
	server := httptest.NewUnstartedServer(offering("file"))
	server.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		open.Add(map[http.ConnState]int32{http.StateNew: 1, http.StateClosed: -1}[state])
	}
	server.Start()
	t.Cleanup(server.Close)
	wantHandedOver(t, d.Download(1, server.URL+"/a", nil), plugin, "file")
	rig.Until(t, "every connection to be closed", func() bool { return open.Load() == 0 })
}

func TestDownloadThatIsWrongReachesNoPlugin(t *testing.T) {
	d, plugin := prepared(t)
	d.Agent.Set("download-max-size", "1KiB")
	start(d)
	url, large := rig.NewWeb(t, offering("file")).URL, rig.NewWeb(t, offering(payload(1025)))
	wantFailure(t, d.Download(1, url, sumField("other")), "sha256")
	wantFailure(t, d.Download(2, url, rig.Fields{"size": 5}), "size is 4 bytes, not 5")
	wantFailure(t, d.Download(3, large.URL+"/a", nil), "download-max-size")
	want(t, "requests", large.Asked(), "HEAD /a")
	wantCalls(t, d.Agent)
	want(t, "bytes kept", downloaded(d), 0)
	wantHandedOver(t, d.Download(4, url, rig.Fields{"size": 4, "sha256": sumField("file")["sha256"]}), plugin, "file")
}

func TestDownloadKeepsToItsRate(t *testing.T) {
	d, plugin := prepared(t)
	d.Agent.Set("download-rate", "100KiB")
	start(d)
	content, began := payload(200<<10), time.Now()
	wantHandedOver(t, d.Download(1, rig.NewWeb(t, offering(content)).URL, nil), plugin, content)
	if took := time.Since(began); took < 1800*time.Millisecond {
		t.Errorf("two seconds' worth came in %v", took)
	}
}

func TestDownloadOnASmallDisk(t *testing.T) {
	d, plugin := prepared(t)
	d.Agent.Set("state-dir", rig.NewDisk(t, 1<<20).Path+"/state")
	d.Agent.Set("partial-max-size", "1MiB")
	start(d)
	large := payload(2 << 20)
	for id, c := range []struct {
		handler http.HandlerFunc
		asked   string
	}{
		{offering(large), "HEAD /a"},
		{inTurn(offering(large)), "HEAD /a, GET /a"},
		{func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, large) }, "HEAD /a, GET /a"},
		{func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("X-ACE-DpSize", "9000000")
			w.(http.Flusher).Flush()
		}, "HEAD /a, GET /a"},
	} {
		web := rig.NewWeb(t, c.handler)
		wantFailure(t, d.Download(id, web.URL+"/a", nil), "space")
		want(t, "requests", web.Asked(), c.asked)
		want(t, "files kept", len(rig.Files(d.Agent.StateDir+"/downloads")), 0)
	}
	wantCalls(t, d.Agent)

	content := payload(600_000)
	wantFailure(t, d.Download(10, rig.NewWeb(t, inTurn(stopping(content, 500_000, false), answering(404))).URL, nil), "404")
	want(t, "bytes kept for another try", downloaded(d), 500_000)
	wantHandedOver(t, d.Download(11, rig.NewWeb(t, offering(content)).URL, nil), plugin, content)
	want(t, "bytes kept once space was needed", downloaded(d), 0)
}

func TestDownloadKeptFilesAreBounded(t *testing.T) {
	d, _ := prepared(t)
	d.Agent.Set("partial-max-size", "250kB")
	start(d)
	for id := range 4 {
		web := rig.NewWeb(t, inTurn(stopping(payload(200_000), 100_000, false), answering(404)))
		wantFailure(t, d.Download(id, web.URL, nil), "404")
	}
	want(t, "bytes kept", downloaded(d), 200_000)
	d.Agent.Stop()
	d.Agent.Set("partial-max-age", "1ms")
	start(d)
	want(t, "bytes kept when they are too old", downloaded(d), 0)
}

func TestDownloadCanBeReadByAnyUser(t *testing.T) {
	d, plugin := prepared(t)
	d.Agent.Program = append([]string{"sh", "-c", `umask 077 && exec "$@"`, "sh"}, d.Agent.Program...)
	plugin.On("install", `dir=${file%/*}; echo "${file##*/}" $(stat -c %a "$file" "$dir" "$dir/.." "$dir/../..") >"$home/seen"`)
	start(d)
	wantHandedOver(t, d.Download(1, rig.NewWeb(t, offering("file")).URL+"/my%20app.tar.gz?v=1.zip", nil), plugin, "file")
	want(t, "name and modes", plugin.File("seen"), "my_app.tar.gz 644 755 755 755\n")
}
