package download

import (
	"bytes"
	"fmt"
	"hash/crc32"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"sm-agent/agent/settings"
	"sm-agent/proto"
)

func patch(t *testing.T, path string, offset int64, content []byte) {
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	check(t, err)
	defer f.Close()
	_, err = f.WriteAt(content, offset)
	check(t, err)
}

func TestBytesPastTheCheckpoint(t *testing.T) {
	content := randomBytes(1, 100_000)
	for boot, c := range map[string]struct {
		tail []byte
		want string
	}{
		"first boot":  {content[30_000:60_000], "60000-"},
		"second boot": {make([]byte, 30_000), "30000-"},
	} {
		t.Run(boot, func(t *testing.T) {
			d, s := newDevice(t), newServer(t, content, behaviour{})
			file := withSum(s.file(), content)
			patch(t, d.leavePartial(1, s, file, 30_000), 30_000, c.tail)
			d.start(boot)
			d.wantFile(1, file, content)
			want(t, "requests", s.requests(), c.want)
			want(t, "events", d.steps(), "resumed "+strings.TrimSuffix(c.want, "-")+"/100000, complete 100000/100000")
		})
	}
}

func TestCheckpointIsMadeWhileBytesFlow(t *testing.T) {
	t.Parallel()
	dir := t.TempDir() + "/downloads/1/entry"
	e, err := openEntry(t.Context(), dir, "a", "boot", nil, nil)
	check(t, err)
	defer e.close(false)
	for _, age := range []time.Duration{checkpointInterval, 0} {
		e.savedAt = time.Now().Add(-age)
		check(t, e.append([]byte("12345")))
		check(t, e.checkpoint())
	}
	check(t, e.awaitCheckpoint())
	s, err := readState(dir)
	check(t, err)
	want(t, "bytes that outlast a power cut", s.synced, 5)
}

func TestCompleteFileNeedsNoNetwork(t *testing.T) {
	d, content := newDevice(t), randomBytes(1, 100_000)
	s := newServer(t, content, behaviour{})
	path := d.wantFile(1, s.file(), content)
	d.start("second boot")
	d.Sweep(func(int64) bool { return true })
	want(t, "path", d.wantFile(1, s.file(), content), path)
	want(t, "requests", s.requests(), "HEAD GET")
	want(t, "events", d.steps(), "")

	patch(t, path, 50_000, []byte("rot"))
	d.wantFile(1, s.file(), content)
	want(t, "requests after damage", s.requests(), "HEAD GET HEAD GET")
}

func TestLaterOperationResumesAKeptFile(t *testing.T) {
	d, content := newDevice(t), randomBytes(1, 100_000)
	s := newServer(t, content, behaviour{validator: "etag"})
	d.leavePartial(1, s, s.file(), 30_000)
	d.Release(1, true)
	d.wantFile(2, withSum(s.file(), content), content)
	want(t, "requests", s.requests(), "30000-")
	want(t, "events", d.steps(), "started 30000/100000, resumed 30000/100000, complete 100000/100000")

	// A kept file is compared with the server even if it is complete.
	d.Sweep(func(int64) bool { return false })
	d.wantFile(3, s.file(), content)
	want(t, "requests for a complete kept file", s.requests(), "30000- 95904-")
	d.Release(3, true)
	s.with(func() { s.content = randomBytes(2, 100_000) })
	d.wantFile(4, s.file(), randomBytes(2, 100_000))
	d.Release(4, false)
	want(t, "files", len(d.files()), 0)
}

func TestKeptFilesAreBoundedInSize(t *testing.T) {
	d := newDevice(t)
	s := newServer(t, randomBytes(1, 10_000), behaviour{})
	d.set(func(s *settings.Download) { s.PartialMaxSize = 2500 })
	for i, size := range []int{1000, 1000, 1000, 3000} {
		path := d.leavePartial(int64(i), s, proto.File{URL: fmt.Sprint(s.URL, "/", i)}, size)
		setLastUsed(filepath.Dir(path), time.Now().Add(time.Duration(i-10)*time.Minute))
		d.Sweep(func(int64) bool { return false })
	}
	kept := 0
	for _, path := range d.files() {
		kept |= 1 << number(filepath.Base(path))
	}
	want(t, "the files kept, as bits", kept, 0b0110)
}

func TestAgeOfAKeptFile(t *testing.T) {
	d := newDevice(t)
	s := newServer(t, randomBytes(1, 10_000), behaviour{})
	dir := filepath.Dir(d.leavePartial(1, s, s.file(), 100))
	today, unset := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC), time.Unix(100, 0)
	for name, c := range map[string]struct {
		setLastUsed time.Time
		looks       []time.Time // it expires at the last, and not before
	}{
		"steady clock":      {today, []time.Time{today.Add(time.Hour), today.Add(61 * time.Minute)}},
		"from the future":   {today.AddDate(1, 0, 0), []time.Time{today, today.Add(2 * time.Hour)}},
		"clock set later":   {unset, []time.Time{today, today.Add(2 * time.Hour)}},
		"clock lost":        {today, []time.Time{unset, unset.Add(2 * time.Hour), today.Add(2 * time.Hour)}},
		"clock never right": {unset, []time.Time{unset, unset.Add(2 * time.Hour)}},
	} {
		setLastUsed(dir, c.setLastUsed)
		for i, now := range c.looks {
			kept, _ := readKept(dir)
			want(t, fmt.Sprint(name, " at ", now), kept.expired(time.Hour, now), i == len(c.looks)-1)
		}
	}
	setLastUsed(dir, time.Now().Add(-2*time.Hour))
	d.Sweep(func(int64) bool { return false })
	want(t, "files", len(d.files()), 0)
}

func TestSweepRemovesWhatItDoesNotKnow(t *testing.T) {
	d := newDevice(t)
	d.Sweep(func(int64) bool { return true })
	d.Release(1, true)
	want(t, "an idle agent made its directory", isDir(d.dir), false)

	s := newServer(t, randomBytes(1, 10_000), behaviour{})
	kept, outside := d.leavePartial(1, s, s.file(), 100), t.TempDir()
	entry, _ := filepath.Rel(d.dir, filepath.Dir(kept))
	for _, name := range []string{"x", "7", "01/x", "1/x", "1/y/x", "spare/x", "spare/" + digest() + "/" + stateName, entry + "/.state.tmp"} {
		check(t, os.MkdirAll(filepath.Dir(d.dir+"/"+name), 0o755))
		check(t, os.WriteFile(d.dir+"/"+name, []byte("junk"), 0o600))
	}
	check(t, os.WriteFile(outside+"/precious", nil, 0o600))
	check(t, os.Symlink(outside, d.dir+"/2"))
	d.Sweep(func(int64) bool { return true })
	want(t, "files", strings.Join(d.files(), " "), kept)
	want(t, "kept files", len(list(d.dir+"/spare")), 0)
	want(t, "files behind a link", len(list(outside)), 1)
}

type zeros struct{}

func (zeros) ReadAt(p []byte, _ int64) (int, error) {
	clear(p)
	return len(p), nil
}

func TestResumePast4GiB(t *testing.T) {
	const kept, size int64 = 1<<32 + 1000, 1<<32 + 100_000
	d, asked := newDevice(t), make(chan string, 10)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		asked <- r.Header.Get("Range")
		w.Header().Set("ETag", `"1"`)
		http.ServeContent(w, r, "a.txt", time.Time{}, io.NewSectionReader(zeros{}, 0, size))
	}))
	defer server.Close()
	file := proto.File{URL: server.URL + "/a"}
	f := fetch{progress: progress{about: proto.Event{Operation: 1, Name: "m"}}}
	f.origin, _ = d.originOf(&file)
	dir, _ := f.claim()
	// The CRC of zeros repeats after 2^32-1 bytes.
	s := state{name: "a", synced: kept, crc: crc32.ChecksumIEEE(make([]byte, kept%(1<<32-1))), version: version{etag: `"1"`}, total: size}
	check(t, s.write(dir))
	check(t, os.WriteFile(dir+"/a", nil, 0o644))
	check(t, os.Truncate(dir+"/a", kept))

	path, err := d.fetch(1, file)
	check(t, err)
	info, err := os.Stat(path)
	check(t, err)
	want(t, "size", info.Size(), size)
	want(t, "request", <-asked, fmt.Sprintf("bytes=%d-", kept-overlapBytes))
	want(t, "events", d.steps(), fmt.Sprintf("resumed %d/%d, complete %[2]d/%[2]d", kept, size))
}

func TestNames(t *testing.T) {
	for path, name := range map[string]string{
		"/pool/app_1.0+b1_armhf.deb?x=y.z":         "app_1.0+b1_armhf.deb",
		"/" + strings.Repeat("a", 300) + ".tar.gz": strings.Repeat("a", 93) + ".tar.gz",
		"/$(a%20b)%0a.ipk":                         "__a_b__.ipk",
		"/-rf":                                     "_-rf",
		"/.state":                                  "_.state",
		"/a/%2e%2e":                                "file",
		"/":                                        "file",
		"":                                         "file",
	} {
		u, err := url.Parse("http://h" + path)
		check(t, err)
		want(t, path, nameOf(u), name)
	}
}

func FuzzSafeName(f *testing.F) {
	f.Add("../" + strings.Repeat("-.", 60))
	f.Fuzz(func(t *testing.T, given string) {
		name := safeName(given)
		if len(name) > maxNameBytes || strings.ContainsAny(name, "/ \x00") || name[0] == '.' || name[0] == '-' || safeName(name) != name {
			t.Errorf("%q gave %q", given, name)
		}
	})
}

func FuzzState(f *testing.F) {
	f.Add([]byte(formatLine + `{"name":"a","synced":5000000000,"crc32":4294967295,"etag":"\"x\"","complete":true,"signature":"AA==","later":1}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		s, err := parseState(bytes.Clone(data))
		if err != nil || !utf8.Valid(data) {
			return
		}
		dir := t.TempDir()
		check(t, s.write(dir))
		if again, err := readState(dir); err != nil || !reflect.DeepEqual(again, s) {
			t.Errorf("%+v was read back as %+v, %v", s, again, err)
		}
	})
}
