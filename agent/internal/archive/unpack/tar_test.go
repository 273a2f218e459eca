package unpack

import (
	"archive/tar"
	"bytes"
	"fmt"
	"strings"
	"testing"

	"sm-agent/internal/tartest"
)

// rawEntry returns a V7 header of any type, with its content. tar.Writer refuses to write most of these.
func rawEntry(typeflag byte, name, content string) string {
	header := make([]byte, tarBlock)
	copy(header, name)
	copy(header[100:], "0000755")
	copy(header[124:], fmt.Sprintf("%11o ", len(content)))
	copy(header[148:], "        ")
	header[156] = typeflag
	sum := 0
	for _, c := range header {
		sum += int(int8(c)) // old writers added signed bytes
	}
	copy(header[148:], fmt.Sprintf("%06o\x00", sum))
	return string(header) + content + strings.Repeat("\x00", -len(content)&(tarBlock-1))
}

var zeroBlock = strings.Repeat("\x00", tarBlock)

func TestOldAndIgnoredHeaders(t *testing.T) {
	archive := rawEntry('V', "label", "") + rawEntry('g', "global", "13 comment=x\n") +
		rawEntry(0, "dé/", "") + rawEntry('0', "e/", "") + rawEntry(0, "f", "a") + rawEntry('7', "c", "c")
	for _, end := range []string{zeroBlock, zeroBlock + zeroBlock} {
		wantTree(t, unpacked(t, []byte(archive+end)), "c 755 c", "dé/ 755", "e/ 755", "f 755 a")
	}
}

func TestEveryCutIsNoticed(t *testing.T) {
	// Content of zeros must not be taken for the end marker.
	archive := tartest.Tar(t, file(strings.Repeat("n", 200), 0o644, "text"), file("zeros", 0o644, zeroBlock+zeroBlock+"\x00"), dir("d/", 0o755))
	for n := tarBlock; n < len(archive)-tarBlock; n++ {
		if err := explain(pass(t.Context(), bytes.NewReader(archive[:n]), newTree(discard{}, largeLimits))); err == nil || !strings.Contains(err.Error(), "cut short") {
			t.Fatalf("cut at %d: got %v", n, err)
		}
	}
}

func TestDamagedHeaders(t *testing.T) {
	for name, headers := range map[string]string{
		"wrong checksum":         "g" + rawEntry('0', "f", "")[1:],
		"record too long":        rawEntry('x', "x", "99 path=a\n"),
		"record too short":       rawEntry('x', "x", "1 path=a\n"),
		"record without =":       rawEntry('x', "x", "7 path\n"),
		"negative size":          rawEntry('x', "x", "11 size=-1\n"),
		"size that overflows":    rawEntry('x', "x", "28 size=9223372036854775807\n"),
		"huge long name":         rawEntry('L', "x", strings.Repeat("n", 1<<20+1)),
		"endless pax headers":    strings.Repeat(rawEntry('x', "x", ""), maxHeaderBytes/tarBlock+1),
		"endless global headers": strings.Repeat(rawEntry('g', "g", ""), maxHeaderBytes/tarBlock+1),
		"entry after the end":    zeroBlock,
	} {
		t.Run(name, func(t *testing.T) {
			archive := rawEntry('0', "first", "") + headers + rawEntry('0', "f", "") + zeroBlock + zeroBlock
			wantRefusedEarly(t, []byte(archive), largeLimits, "the archive is damaged")
		})
	}
}

func TestContentDoesNotCountAsHeaders(t *testing.T) {
	archive := tartest.Tar(t, file("large", 0o644, strings.Repeat("x", maxHeaderBytes+1)), file("next", 0o644, ""))
	if size := stat(t, unpacked(t, archive)+"/large").Size(); size != maxHeaderBytes+1 {
		t.Errorf("the file has %d bytes", size)
	}
}

func TestSizesPastTheOctalField(t *testing.T) {
	for _, format := range []tar.Format{tar.FormatPAX, tar.FormatGNU} {
		var archive bytes.Buffer
		must(t, tar.NewWriter(&archive).WriteHeader(&tar.Header{Name: "big", Size: 9 << 30, Format: format}))
		wantRefusedEarly(t, archive.Bytes(), Options{Space: 1 << 30}, "needs at least 9 GiB")
	}
}
