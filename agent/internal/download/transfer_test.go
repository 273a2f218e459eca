package download

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"

	"sm-agent/agent/settings"
	"sm-agent/proto"
)

// Whatever the server's behaviour, the cuts, and a new version midway, the result
// is one version, whole.
func TestAnyServerGivesOneWholeFile(t *testing.T) {
	for seed := range uint64(300) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			d, random := newDevice(t), rand.New(rand.NewPCG(seed, 0))
			pick := func(options ...string) string { return options[random.IntN(len(options))] }
			h := behaviour{
				ranges:    pick("", "ace", "ignored", "early", "late", "short", "blocks", "refused", "unmarked"),
				framing:   pick("", "chunked", "close"),
				validator: pick("", "", "etag", "weak", "date", "young date", "etag, no If-Range"),
				head:      pick("", "refused", "estimate", "zero"),
			}
			old := randomBytes(seed, 1+random.IntN(100_000))
			s, newer := newServer(t, old, h), old
			for range random.IntN(5) {
				s.cuts = append(s.cuts, random.IntN(len(old)))
			}
			if len(s.cuts) > 0 && random.IntN(2) == 0 {
				newer = randomBytes(seed+1000, []int{len(old), 1 + random.IntN(100_000)}[random.IntN(2)])
				s.next = newer
			}
			file := s.file()
			if random.IntN(2) == 0 {
				file = withSum(file, newer)
			}
			t.Logf("%+v, sizes %d and %d, cuts %v, sha256 %q", h, len(old), len(newer), s.cuts, file.SHA256)

			path, err := d.fetch(1, file)
			if err != nil && !bytes.Equal(old, newer) && strings.Contains(err.Error(), "sha256") {
				path, err = d.fetch(2, file) // all of the old one had arrived
			}
			t.Log(s.requests())
			check(t, err)
			got, err := os.ReadFile(path)
			if check(t, err); !bytes.Equal(got, newer) && (file.SHA256 != "" || !bytes.Equal(got, old)) {
				t.Errorf("the %d bytes are neither version", len(got))
			}
		})
	}
}

func TestRequestsOfAResumedDownload(t *testing.T) {
	content := randomBytes(1, 100_000)
	for name, c := range map[string]struct {
		behaviour
		sum  bool
		want string
	}{
		"checked":               {behaviour{}, true, "HEAD GET 40000-"},
		"a tag":                 {behaviour{validator: "etag"}, false, "HEAD GET 35904-"},
		"a date":                {behaviour{validator: "date"}, false, "HEAD GET 35904-"},
		"nothing to go by":      {behaviour{}, false, "HEAD GET 35904- 0-4095"},
		"ACE":                   {behaviour{ranges: "ace", framing: "chunked", head: "estimate"}, false, "HEAD GET 35904- 95904- 100000- 0-4095"},
		"ACE, checked":          {behaviour{ranges: "ace", framing: "chunked", head: "estimate"}, true, "HEAD GET 40000-"},
		"no ranges":             {behaviour{ranges: "ignored"}, false, "HEAD GET 35904-"},
		"a range with a gap":    {behaviour{ranges: "late"}, true, "HEAD GET 40000- GET"},
		"an end that is unsure": {behaviour{framing: "close", head: "refused", validator: "etag"}, false, "HEAD GET 35904-"},
	} {
		t.Run(name, func(t *testing.T) {
			d, s := newDevice(t), newServer(t, content, c.behaviour)
			file := s.file()
			if s.cuts = []int{40_000}; c.sum {
				file = withSum(file, content)
			}
			d.wantFile(1, file, content)
			want(t, "requests", s.requests(), c.want)
		})
	}
}

func TestVersionsThatDifferOnlyAtTheirEndsAreNotJoined(t *testing.T) {
	d, old := newDevice(t), randomBytes(1, 100_000)
	newer := slices.Clone(old)
	newer[10]++
	newer[99_990]++
	for _, h := range []behaviour{{ranges: "ace"}, {validator: "young date"}} {
		s := newServer(t, old, h)
		s.cuts, s.next = []int{50_000}, newer
		d.wantFile(1, s.file(), newer)
	}
}

func TestOnlyFailuresWithoutProgressCount(t *testing.T) {
	d, content := newDevice(t), randomBytes(1, 30_000)
	d.set(func(s *settings.Download) { s.Retries = 2 })
	s := newServer(t, content, behaviour{})
	s.cuts = slices.Repeat([]int{1000}, 30) // less than the usual overlap
	d.wantFile(1, s.file(), content)

	s = newServer(t, content, behaviour{ranges: "ignored"})
	s.cuts = slices.Repeat([]int{1000}, 30)
	d.wantFailure(2, s.file(), "closed early (tries: 3)")
}

func TestFileThatIsNewEachTime(t *testing.T) {
	d, s := newDevice(t), newServer(t, nil, behaviour{validator: "etag"})
	inner, n := s.Config.Handler, uint64(0)
	s.Config.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.with(func() { n++; s.content, s.cuts = randomBytes(n, 100_000), []int{1000 * int(n)} })
		inner.ServeHTTP(w, r)
	})
	d.set(func(s *settings.Download) { s.Retries = 20 })
	d.wantFailure(1, s.file(), "keeps changing")
}

func TestFailedCheck(t *testing.T) {
	d, content := newDevice(t), randomBytes(1, 100_000)
	s := newServer(t, content, behaviour{})
	wrong := withSum(s.file(), nil)
	d.wantFailure(1, wrong, "sha256")
	want(t, "requests", s.requests(), "HEAD GET")

	s.with(func() { s.cuts, s.asked = []int{500}, nil })
	d.wantFailure(2, wrong, "sha256")
	want(t, "requests after a cut", s.requests(), "HEAD GET 500- GET")
	want(t, "files", len(d.files()), 0)
}

func TestSizeLimits(t *testing.T) {
	for _, h := range []behaviour{{}, {head: "refused"}, {framing: "chunked", head: "refused"}, {framing: "close", head: "zero"}} {
		t.Run(fmt.Sprint(h), func(t *testing.T) {
			d, content := newDevice(t), randomBytes(1, 5000)
			file := newServer(t, content, h).file()
			d.wantFailure(1, proto.File{URL: file.URL, Size: 4999}, "size")
			d.wantFailure(1, proto.File{URL: file.URL, Size: 5001}, "size")
			d.Release(1, false)
			d.set(func(s *settings.Download) { s.MaxSize = 4999 })
			d.wantFailure(2, file, "download-max-size")
			want(t, "files", len(d.files()), 0)
			d.set(func(s *settings.Download) { s.MaxSize = 5000 })
			d.wantFile(3, proto.File{URL: file.URL, Size: 5000}, content)
		})
	}
}

func TestEstimateIsNotBinding(t *testing.T) {
	d, content := newDevice(t), randomBytes(1, 5000)
	s := newServer(t, content, behaviour{framing: "chunked", head: "estimate"})
	d.set(func(s *settings.Download) { s.MaxSize = 5000 })
	d.wantFile(1, s.file(), content)
	want(t, "events", d.steps(), "started 0/0, complete 5000/5000")
}

func TestEmptyFile(t *testing.T) {
	d := newDevice(t)
	d.wantFile(1, newServer(t, nil, behaviour{}).file(), nil)
	d.wantFile(2, newServer(t, nil, behaviour{framing: "chunked"}).file(), nil)
	d.wantFailure(3, newServer(t, nil, behaviour{framing: "close"}).file(), "closed early")
}

func TestContentEncoding(t *testing.T) {
	pack := func(content []byte) []byte {
		var packed bytes.Buffer
		w := gzip.NewWriter(&packed)
		_, _ = w.Write(content) // a Buffer takes every write
		check(t, w.Close())
		return packed.Bytes()
	}
	d, plain := newDevice(t), randomBytes(1, 100_000)
	for i, c := range []struct {
		name, coding string
		sent, want   []byte
	}{
		{"a.deb", "gzip", pack(plain), plain},
		{"a.tar.gz", "x-gzip", pack(plain), pack(plain)},
		{"a.tgz", "gzip", pack(pack(plain)), pack(plain)},
		{"a.deb", "gzip", plain, plain},
		{"a.deb", "UTF-8", plain, plain},
		{"a.deb", "br", plain, nil},
	} {
		s := newServer(t, c.sent, behaviour{})
		s.cuts, s.extra = []int{50_000}, "Content-Encoding: "+c.coding+"\r\n"
		if file := (proto.File{URL: s.URL + "/" + c.name}); c.want == nil {
			d.wantFailure(int64(i), file, `Content-Encoding "br"`)
		} else {
			d.wantFile(int64(i), file, c.want)
		}
	}
}

func TestSize(t *testing.T) {
	d := newDevice(t)
	for h, size := range map[behaviour]proto.Size{
		{}:                                   {Bytes: 1000},
		{head: "estimate"}:                   {Bytes: 1100, Estimate: true},
		{head: "refused"}:                    {Bytes: 1000},
		{head: "zero", ranges: "ignored"}:    {Bytes: 1000},
		{head: "refused", ranges: "ace"}:     {Bytes: -1},
		{head: "refused", ranges: "refused"}: {Bytes: 1000},
	} {
		got, err := d.Size(t.Context(), new(newServer(t, randomBytes(1, 1000), h).file()))
		check(t, err)
		want(t, fmt.Sprint(h), got, size)
	}
	s := newServer(t, nil, behaviour{})
	s.thenStatus = http.StatusNotFound
	_, err := d.Size(t.Context(), new(s.file()))
	want(t, "error", fmt.Sprint(err), s.Listener.Addr().String()+" answered 404 Not Found")
}

func TestIfRangeHoldsOnlyAStrongValidator(t *testing.T) {
	const date = "Sun, 13 Sep 2020 12:26:40 GMT"
	for v, want := range map[version]string{
		{`"a"`, date, true}: `"a"`, {`W/"a"`, date, false}: "", {"unquoted", date, false}: date,
		{"", date, false}: date, {"", date, true}: "", {}: "",
	} {
		if got := v.ifRange(); got != want {
			t.Errorf("%+v gives %q, want %q", v, got, want)
		}
	}
}

func FuzzParseRange(f *testing.F) {
	for _, value := range []string{"bytes 500-999/*", "bytes */5000000000", "bytes=0-/*", "bytes 5-4/5", "9-1/3"} {
		f.Add(value)
	}
	f.Fuzz(func(t *testing.T, value string) {
		s, ok := parseRange(value)
		if ok && (min(s.first, s.end, s.total) < -1 || s.end >= 0 && s.end < s.first || s.total >= 0 && s.end > s.total) {
			t.Errorf("%q gave %+v", value, s)
		}
		if ok && s.first >= 0 && s.end > 0 && s.total >= 0 {
			again, _ := parseRange(fmt.Sprintf("bytes %d-%d/%d", s.first, s.end-1, s.total))
			want(t, value, again, s)
		}
	})
}
