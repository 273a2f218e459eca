package tarx_test

import (
	"archive/tar"
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"sm-agent/internal/tartest"
	"sm-agent/internal/tarx"
)

type member struct {
	tarx.Entry
	content string
}

func readAll(data []byte) ([]member, error) {
	var members []member
	for r := tarx.NewReader(iotest.DataErrReader(bytes.NewReader(data))); ; {
		e, err := r.Next()
		if errors.Is(err, io.EOF) {
			return members, nil
		} else if err != nil {
			return nil, err
		}
		content, err := io.ReadAll(r)
		if err != nil {
			return nil, err
		}
		members = append(members, member{e, string(content)})
	}
}

func readWithOracle(t *testing.T, data []byte) []member {
	var members []member
	for r := tar.NewReader(bytes.NewReader(data)); ; {
		h, err := r.Next()
		if errors.Is(err, io.EOF) {
			return members
		}
		tartest.Must(t, err)
		content, err := io.ReadAll(r)
		tartest.Must(t, err)
		e := tarx.Entry{Kind: tarx.Kind(h.Typeflag), Name: h.Name, Link: h.Linkname, Mode: uint32(h.Mode), Size: h.Size, ModTime: h.ModTime.Unix()}
		members = append(members, member{e, string(content)})
	}
}

func TestAgreesWithArchiveTar(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	name := func() string {
		parts := make([]string, 1+random.IntN(6))
		for i := range parts {
			parts[i] = strings.Repeat([]string{"a", "b", "c", "é", "= \n"}[random.IntN(5)], 1+random.IntN(50))
		}
		return strings.Join(parts, "/")
	}
	for round := range 500 {
		entries := make([]tartest.Entry, random.IntN(6))
		for i := range entries {
			entries[i] = []tartest.Entry{
				tartest.File(name(), random.Int64N(0o10000), strings.Repeat("x", []int{0, 1, 511, 512, 513}[random.IntN(5)])),
				tartest.Dir(name()+"/", 0o755), tartest.Symlink(name(), name()), tartest.HardLink(name(), name()),
			}[random.IntN(4)]
			entries[i].Format = []tar.Format{tar.FormatUnknown, tar.FormatPAX, tar.FormatGNU}[random.IntN(3)]
			entries[i].ModTime = []time.Time{time.Unix(5, 123), time.Unix(-86400, 0), time.Unix(1<<35, 0)}[random.IntN(3)]
		}
		data := tartest.Tar(t, entries...)
		got, err := readAll(data)
		if want := readWithOracle(t, data); err != nil || !slices.Equal(got, want) {
			t.Fatalf("round %d: %v\n got %v\nwant %v", round, err, got, want)
		}
	}
}

func TestSizesPastTheOctalField(t *testing.T) {
	for _, format := range []tar.Format{tar.FormatPAX, tar.FormatGNU} {
		var data bytes.Buffer
		tartest.Must(t, tar.NewWriter(&data).WriteHeader(&tar.Header{Name: "big", Size: 9 << 30, Format: format}))
		if e, err := tarx.NewReader(&data).Next(); err != nil || e.Size != 9<<30 {
			t.Errorf("%v: got size %d, %v", format, e.Size, err)
		}
	}
}

func TestEveryCutIsNoticed(t *testing.T) {
	data := tartest.Tar(t, tartest.File(strings.Repeat("n", 200), 0o644, "text"), tartest.Dir("d/", 0o755))
	for n := range len(data) - 512 {
		if _, err := readAll(data[:n]); !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Fatalf("cut at %d: got %v", n, err)
		}
	}
}

// raw returns a V7 header of any type, with its content.
func raw(kind byte, name, content string) string {
	b := make([]byte, 512)
	copy(b, name)
	copy(b[124:], fmt.Sprintf("%11o ", len(content)))
	copy(b[148:], "        ")
	b[156] = kind
	sum := 0
	for _, c := range b {
		sum += int(int8(c))
	}
	copy(b[148:], fmt.Sprintf("%06o\x00", sum))
	return string(b) + content + strings.Repeat("\x00", -len(content)&511)
}

var end = strings.Repeat("\x00", 1024)

func TestOldAndIgnoredHeaders(t *testing.T) {
	got, err := readAll([]byte(raw('V', "label", "") + raw('g', "global", "13 comment=x\n") + raw(0, "dé/", "") + raw(0, "f", "a") + raw('7', "c", "") + end))
	want := []member{{tarx.Entry{Kind: tarx.Directory, Name: "dé/"}, ""}, {tarx.Entry{Kind: tarx.File, Name: "f", Size: 1}, "a"}, {tarx.Entry{Kind: tarx.File, Name: "c"}, ""}}
	if err != nil || !slices.Equal(got, want) {
		t.Errorf("got %v, %v", got, err)
	}
}

func TestBadHeaders(t *testing.T) {
	for name, head := range map[string]string{
		"wrong checksum":     "g" + raw('0', "f", "")[1:],
		"record too long":    raw('x', "x", "99 path=a\n"),
		"record too short":   raw('x', "x", "1 path=a\n"),
		"record without =":   raw('x', "x", "7 path\n"),
		"negative size":      raw('x', "x", "11 size=-1\n"),
		"size past 62 bits":  raw('x', "x", "28 size=9223372036854775807\n"),
		"huge long name":     raw('L', "x", strings.Repeat("n", 1<<20+1)),
		"endless extensions": strings.Repeat(raw('x', "x", ""), 100),
	} {
		if _, err := readAll([]byte(head + raw('0', "f", "") + end)); !errors.Is(err, tarx.ErrHeader) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
