package download

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"sm-agent/agent"
	"sm-agent/agent/host"
	"sm-agent/agent/settings"
	"sm-agent/fsstate"
	"sm-agent/internal/logx"
	"sm-agent/proto"
)

func TestMain(m *testing.M) {
	logx.SetLevel(logx.Error)
	m.Run()
}

// device is a downloader with its disk. Its pauses are very short.
type device struct {
	*Downloader
	t      *testing.T
	host   *host.Host
	dir    string
	events []proto.Event
}

func newDevice(t *testing.T) *device {
	t.Parallel()
	dir := t.TempDir()
	store, err := fsstate.Open(dir)
	check(t, err)
	t.Cleanup(store.Close)
	d := &device{t: t, dir: store.Dir("downloads")}
	d.host = &host.Host{
		Store: store, Discovery: host.Default{}, Connection: host.Default{},
		Emit: func(e proto.Event) { d.events = append(d.events, e) },
		Settings: &settings.Settings{
			BootIDFile: dir + "/boot-id",
			Download:   settings.Download{Retries: 8, MaxBackoff: time.Millisecond, PartialMaxAge: time.Hour, Proxy: "none"},
		},
	}
	d.start("first boot")
	return d
}

// start stands for a new process, in the given boot.
func (d *device) start(boot string) {
	check(d.t, os.WriteFile(d.host.Settings.BootIDFile, []byte(boot), 0o600))
	d.Downloader, d.events = New(d.host), nil
}

func (d *device) set(change func(*settings.Download)) {
	change(&d.host.Settings.Download)
	d.SetSettings(d.host.Settings.Download)
}

func (d *device) fetch(operation int64, file proto.File) (string, error) {
	ctx, cancel := context.WithTimeout(d.t.Context(), 2*time.Minute)
	defer cancel()
	return d.Fetch(ctx, agent.Download{About: proto.Event{Operation: operation, Name: "m"}, File: &file})
}

func (d *device) wantFile(operation int64, file proto.File, content []byte) string {
	d.t.Helper()
	path, err := d.fetch(operation, file)
	check(d.t, err)
	got, err := os.ReadFile(path)
	if check(d.t, err); !bytes.Equal(got, content) {
		d.t.Fatalf("got a wrong file of %d bytes, want the one of %d", len(got), len(content))
	}
	return path
}

func (d *device) wantFailure(operation int64, file proto.File, part string) {
	d.t.Helper()
	if _, err := d.fetch(operation, file); err == nil || !strings.Contains(err.Error(), part) {
		d.t.Fatalf("got %v, want an error with %q", err, part)
	}
}

// leavePartial fetches the first n bytes for an operation, and returns their path.
func (d *device) leavePartial(operation int64, s *server, file proto.File, n int) string {
	d.t.Helper()
	before := d.files()
	s.with(func() { s.cuts, s.thenStatus = []int{n}, http.StatusNotFound })
	d.wantFailure(operation, file, "404")
	s.with(func() { s.thenStatus, s.asked, s.sent = 0, nil, 0 })
	d.events = nil
	return slices.DeleteFunc(d.files(), func(path string) bool { return slices.Contains(before, path) })[0]
}

// steps returns the events since it was last called, except progress.
func (d *device) steps() string {
	var steps []string
	for _, e := range d.events {
		if e.Type != proto.DownloadProgress {
			steps = append(steps, fmt.Sprintf("%s %d/%d", strings.TrimPrefix(string(e.Type), "download."), e.Bytes, e.Total))
		}
	}
	d.events = nil
	return strings.Join(steps, ", ")
}

// files returns the paths of all but the state files.
func (d *device) files() (paths []string) {
	err := filepath.WalkDir(d.dir, func(path string, e fs.DirEntry, err error) error {
		if err == nil && !e.IsDir() && e.Name() != stateName {
			paths = append(paths, path)
		}
		return err
	})
	if !errors.Is(err, fs.ErrNotExist) {
		check(d.t, err)
	}
	return paths
}

// behaviour is how a server behaves. The zero value has ranges, and no validator.
type behaviour struct {
	ranges    string // "", "ace", "ignored", "early", "late", "short", "blocks", "refused", "unmarked"
	framing   string // "", "chunked", "close"
	validator string // "", "etag", "weak", "date", "young date", "etag, no If-Range"
	head      string // "", "refused", "estimate", "zero"
}

// server has one file, and writes its responses byte for byte.
type server struct {
	*httptest.Server
	behaviour

	mu      sync.Mutex
	content []byte
	// cuts are the lengths after which the next bodies stop. After them, content
	// becomes next if that is set, and thenStatus is the status if that is set.
	cuts       []int
	next       []byte
	thenStatus int
	extra      string // lines for each header
	asked      []string
	sent       int
}

func newServer(t *testing.T, content []byte, h behaviour) *server {
	s := &server{behaviour: h, content: content}
	s.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if conn, _, err := http.NewResponseController(w).Hijack(); err == nil {
			defer conn.Close()
			_, _ = conn.Write(s.respond(r)) // the client may have seen enough
		}
	}))
	t.Cleanup(s.Close)
	return s
}

func (s *server) with(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
}

func (s *server) file() proto.File { return proto.File{URL: s.URL + "/dir/app.bin"} }

// requests returns the Range of each GET, or else the method.
func (s *server) requests() (text string) {
	s.with(func() { text = strings.Join(s.asked, " ") })
	return text
}

func (s *server) respond(r *http.Request) []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.asked = append(s.asked, cmp.Or(strings.TrimPrefix(r.Header.Get("Range"), "bytes="), r.Method))
	if len(s.cuts) == 0 && s.next != nil {
		s.content, s.next = s.next, nil
	}
	size, header, tag := len(s.content), s.extra, ""
	reply := func(status int, body []byte) []byte {
		return fmt.Appendf(nil, "HTTP/1.1 %d X\r\n%s\r\n%s", status, header, body)
	}
	switch sum := sha256.Sum256(s.content); s.validator {
	case "etag", "etag, no If-Range":
		tag = fmt.Sprintf(`"%x"`, sum[:8])
		header += "ETag: " + tag + "\r\n"
	case "weak":
		header += fmt.Sprintf("ETag: W/\"%x\"\r\n", sum[:8])
	case "date":
		tag = time.Unix(int64(sum[0])<<16|int64(sum[1])<<8|int64(sum[2]), 0).UTC().Format(http.TimeFormat)
		header += "Last-Modified: " + tag + "\r\n"
	case "young date": // the same for each version
		tag = time.Unix(1e9, 0).UTC().Format(http.TimeFormat)
		header += "Last-Modified: " + tag + "\r\nDate: " + tag + "\r\n"
	}
	switch {
	case len(s.cuts) == 0 && s.thenStatus != 0:
		return reply(s.thenStatus, nil)
	case r.Method != http.MethodHead:
	case s.head == "refused":
		return reply(http.StatusMethodNotAllowed, nil)
	default:
		header += map[string]string{
			"": fmt.Sprint("Content-Length: ", size), "estimate": fmt.Sprint("X-ACE-DPSize: ", size*11/10), "zero": "Content-Length: 0",
		}[s.head] + "\r\n"
		return reply(http.StatusOK, nil)
	}

	first, last, status := 0, size-1, http.StatusOK
	n, _ := fmt.Sscanf(r.Header.Get("Range"), "bytes=%d-%d", &first, &last)
	if condition := r.Header.Get("If-Range"); n == 0 || s.ranges == "ignored" || condition != "" && condition != tag && s.validator != "etag, no If-Range" {
		first, last = 0, size-1
	} else if first >= size || s.ranges == "refused" {
		if s.ranges != "ace" && s.ranges != "blocks" {
			header += fmt.Sprintf("Content-Range: bytes */%d\r\n", size)
		}
		return reply(http.StatusRequestedRangeNotSatisfiable, nil)
	} else {
		total := fmt.Sprint(size)
		switch status, last = http.StatusPartialContent, min(last, size-1); s.ranges {
		case "ace":
			status, total = http.StatusOK, "*"
		case "early":
			first -= first % 10_000
		case "late":
			first = min(first+5000, last)
		case "short":
			last = min(last, first+2999)
		case "blocks":
			last, total = min(last, first-first%20_000+19_999), "*"
		}
		if header += fmt.Sprintf("Content-Range: bytes %d-%d/%s\r\n", first, last, total); s.ranges == "unmarked" {
			status, header = http.StatusOK, header[:strings.LastIndex(header, "Content-Range")]
		}
	}

	body, ending := s.content[first:last+1], "0\r\n\r\n"
	if s.framing == "" {
		header += fmt.Sprintf("Content-Length: %d\r\n", len(body))
	}
	if len(s.cuts) > 0 {
		body, ending, s.cuts = body[:min(s.cuts[0], len(body))], "", s.cuts[1:]
	}
	if s.sent += len(body); s.framing == "chunked" {
		if header += "Transfer-Encoding: chunked\r\n"; len(body) > 0 {
			body = fmt.Appendf(nil, "%x\r\n%s\r\n", len(body), body)
		}
		body = append(slices.Clip(body), ending...)
	}
	return reply(status, body)
}

func randomBytes(seed uint64, n int) []byte {
	content := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8), byte(seed >> 16)}).Read(content) // it never fails
	return content
}

func withSum(file proto.File, content []byte) proto.File {
	file.SHA256 = fmt.Sprintf("%x", sha256.Sum256(content))
	return file
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func want[V comparable](t *testing.T, what string, got, want V) {
	t.Helper()
	if got != want {
		t.Errorf("%s:\n got %v\nwant %v", what, got, want)
	}
}
