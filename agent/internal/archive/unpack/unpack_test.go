package unpack

import (
	"archive/tar"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"sm-agent/internal/tartest"
)

type entries = []tartest.Entry

var (
	file, dir, symlink, hardLink = tartest.File, tartest.Dir, tartest.Symlink, tartest.HardLink
	must                         = tartest.Must
	largeLimits                  = Options{Space: 1 << 40}
)

// unpacked unpacks into a new folder, and returns it.
func unpacked(t *testing.T, archive []byte) string {
	t.Helper()
	out := tartest.TempDir(t) + "/out"
	must(t, Into(t.Context(), out, bytes.NewReader(archive), largeLimits))
	return out
}

func wantTree(t *testing.T, out string, lines ...string) {
	t.Helper()
	if got, want := tartest.Describe(t, out), strings.Join(lines, "\n"); got != want {
		t.Errorf("got:\n%s\nwant:\n%s", got, want)
	}
}

func wantError(t *testing.T, err error, part string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), part) {
		t.Errorf("got %v, want an error with %q", err, part)
	}
}

// wantRefusedEarly checks that nothing at all was written.
func wantRefusedEarly(t *testing.T, archive []byte, limits Options, part string) {
	t.Helper()
	home := t.TempDir()
	wantError(t, Into(t.Context(), home+"/out", bytes.NewReader(archive), limits), part)
	wantTree(t, home)
}

func stat(t *testing.T, path string) fs.FileInfo {
	t.Helper()
	info, err := os.Lstat(path)
	must(t, err)
	return info
}

func TestModesTimesAndLinks(t *testing.T) {
	defer syscall.Umask(syscall.Umask(0o077))
	setID := file("bin/su", 0o6755, "s")
	setID.Uid, setID.Gid = 1234, 1234
	out := unpacked(t, tartest.TarGz(t,
		dir("./", 0o700), dir("./ro/", 0o555), file("./ro/a", 0o444, "a"), setID, dir("shut", 0), dir("tmp", 0o3777),
		file("late//b", 0o640, "b"), dir("late", 0o750), hardLink("bin/a", "./ro/a"),
		symlink("bin/up", "../late/../ro/a"), symlink("dangling", "later"), symlink("bin/top", "..")))
	wantTree(t, out, "bin/ 755", "bin/a 444 a", "bin/su 755 s", "bin/top -> ..", "bin/up -> ../late/../ro/a",
		"dangling -> later", "late/ 750", "late/b 640 b", "ro/ 555", "ro/a 444 a", "shut/ 500", "tmp/ 777")
	for name, want := range map[string]fs.FileMode{".": fs.ModeDir | 0o755, "bin/su": 0o755, "tmp": fs.ModeDir | fs.ModeSticky | 0o777, "late": fs.ModeDir | 0o750} {
		info := stat(t, out+"/"+name)
		if owner := info.Sys().(*syscall.Stat_t).Uid; info.Mode() != want || !info.ModTime().Equal(tartest.ModTime) || int(owner) != os.Getuid() {
			t.Errorf("%s: mode %v, time %v, owner %d", name, info.Mode(), info.ModTime(), owner)
		}
	}
	if !os.SameFile(stat(t, out+"/bin/a"), stat(t, out+"/ro/a")) {
		t.Error("the hard link is a copy")
	}
}

func TestALaterEntryWins(t *testing.T) {
	wantTree(t, unpacked(t, tartest.Tar(t,
		file("a", 0o444, "old"), hardLink("b", "a"), file("a", 0o644, "new"), hardLink("a", "a"),
		symlink("c", "b"), file("c", 0o600, "c"), file("d", 0o600, "d"), symlink("d", "a"),
	)), "a 644 new", "b 444 old", "c 600 c", "d -> a")
}

func TestNothingLeavesTheDirectory(t *testing.T) {
	home := t.TempDir()
	must(t, os.WriteFile(home+"/victim", []byte("safe"), 0o600))
	x := file("x", 0o644, "x")
	for name, c := range map[string]struct {
		entries
		reason string
	}{
		"climbing name":                 {entries{file("../victim", 0o644, "x")}, `holds ".."`},
		"climbing later":                {entries{file("a/../../victim", 0o644, "x")}, `holds ".."`},
		"absolute name":                 {entries{file(home+"/victim", 0o644, "x")}, "absolute path"},
		"absolute link":                 {entries{x, symlink("l", home+"/victim")}, "could lead out"},
		"file through an absolute link": {entries{symlink("l", home), file("l/victim", 0o644, "x")}, "through the link"},
		"climbing link":                 {entries{x, symlink("a/l", "../../victim")}, "could lead out"},
		"climbing after a link":         {entries{x, symlink("l", "a/top/../victim"), symlink("a/top", "..")}, "could lead out"},
		"file through a link":           {entries{symlink("l", ".."), file("l/victim", 0o644, "x")}, "through the link"},
		"directory on a link":           {entries{symlink("l", ".."), dir("l", 0o777)}, "through the link"},
		"link on a directory":           {entries{dir("d", 0o777), symlink("d", "..")}, "replace a directory"},
		"link on the top":               {entries{symlink(".", "..")}, "replace a directory"},
		"climbing hard link":            {entries{hardLink("h", "../victim")}, `holds ".."`},
		"absolute hard link":            {entries{hardLink("h", home+"/victim")}, "absolute path"},
		"hard link through link":        {entries{symlink("l", ".."), hardLink("h", "l/victim")}, "not an earlier file"},
		"hard link to a link":           {entries{x, symlink("a/l", "../victim"), hardLink("h", "a/l")}, "could lead out"},
		"hard link to nothing":          {entries{x, hardLink("h", "y")}, "not an earlier file"},
		"directory on a file":           {entries{x, file("x/y", 0o644, "y")}, "a file is where"},
		"device":                        {entries{tartest.Special(tar.TypeChar, "dev", "")}, "device"},
		"named pipe":                    {entries{tartest.Special(tar.TypeFifo, "pipe", "")}, "named pipe"},
		"unknown type":                  {entries{tartest.Special('D', "dump", "")}, "type 'D'"},
		"link without any target":       {entries{symlink("l", "")}, "is empty"},
	} {
		t.Run(name, func(t *testing.T) {
			archive, options := tartest.Tar(t, c.entries...), largeLimits
			options.LinksInside = c.reason == "could lead out"
			wantError(t, Into(t.Context(), home+"/out", bytes.NewReader(archive), options), c.reason)
			must(t, os.RemoveAll(home+"/out"))
			// The pass that writes must hold by itself, since the file may change.
			wantError(t, pass(t.Context(), bytes.NewReader(archive), newTree(&directory{root: home + "/out"}, options)), c.reason)
			must(t, os.RemoveAll(home+"/out"))
			wantTree(t, home, "victim 600 safe")
		})
	}
}

func TestLimits(t *testing.T) {
	two := tartest.TarGz(t, file("a", 0o644, "12345"), file("b", 0o644, "67890"))
	must(t, Into(t.Context(), t.TempDir()+"/out", bytes.NewReader(two), Options{Size: 10, Space: 2 * diskBlock}))
	wantRefusedEarly(t, two, Options{Size: 9, Space: 1 << 20}, "9 bytes (archive-max-size)")
	wantRefusedEarly(t, two, Options{Space: 2*diskBlock - 1}, "not enough free space")
	wantRefusedEarly(t, tartest.Tar(t, file(strings.Repeat("a/", 1025)+"a", 0o644, "")), largeLimits, "limit of 2048 bytes")
	wantRefusedEarly(t, tartest.Tar(t, file(strings.Repeat("a", 256), 0o644, "")), largeLimits, "limit of 255 bytes")

	var wide, deep entries
	for i := range maxEntries/10 + 1 {
		wide = append(wide, file(fmt.Sprint(i, "/a/a/a/a/a/a/a/a/f"), 0o644, ""))
	}
	wantRefusedEarly(t, tartest.Tar(t, wide...), largeLimits, "limit of 100000 entries")
	for i := range 5 {
		deep = append(deep, dir(fmt.Sprint(i, strings.Repeat("/a", 1000)), 0o755))
	}
	wantRefusedEarly(t, tartest.Tar(t, deep...), largeLimits, "limit of 4 MiB")
}

func TestDamage(t *testing.T) {
	plain := tartest.Tar(t, file("a", 0o644, "content"), file("b", 0o644, "more"))
	zipped := tartest.Gzip(t, plain)
	for n := len(gzipMagic); n < len(zipped); n++ {
		wantRefusedEarly(t, zipped[:n], largeLimits, "cut short")
	}
	wantRefusedEarly(t, plain[:1024], largeLimits, "cut short")
	wantRefusedEarly(t, tartest.Gzip(t, plain[:1024]), largeLimits, "cut short")
	for _, fromEnd := range []int{1, 8} { // the length, and the checksum
		altered := slices.Clone(zipped)
		altered[len(altered)-fromEnd] ^= 1
		wantRefusedEarly(t, altered, largeLimits, "damaged: gzip: invalid checksum")
	}
	wantRefusedEarly(t, slices.Concat(plain[:1024], []byte("?"), plain[1025:]), largeLimits, "damaged: a tar header")
	wantRefusedEarly(t, slices.Concat(zipped, []byte("tail")), largeLimits, "data after its end")
	wantRefusedEarly(t, slices.Concat(zipped, zipped), largeLimits, "data after its end")
}

func TestGzipMembersAndPadding(t *testing.T) {
	plain := tartest.Tar(t, file("a", 0o644, "content"))
	archive := slices.Concat(tartest.Gzip(t, plain[:515]), tartest.Gzip(t, nil), tartest.Gzip(t, plain[515:]), make([]byte, 10240))
	wantTree(t, unpacked(t, archive), "a 644 content")
}

func TestOtherFormatsAreNamed(t *testing.T) {
	for content, reason := range map[string]string{
		"7z\xbc\xaf": "a 7z archive", "!<arch>\n": "a .deb", string(tartest.Gzip(t, []byte("text"))): "content is not a tar archive",
		"<!DOCTYPE html>": "web page", "hello": "not a .tar, .tar.gz", "": "empty",
		string(tartest.TarGz(t)):                   "empty",
		string(tartest.TarGz(t, dir("./", 0o755))): "empty",
		string(tartest.Gzip(t, tartest.TarGz(t))):  "its content is compressed with gzip",
		string(tartest.Gzip(t, []byte("\x7fELF"))): "a bare program",
	} {
		wantRefusedEarly(t, []byte(content), largeLimits, reason)
	}
}

func TestStopsWithItsContext(t *testing.T) {
	ctx, cancel := context.WithCancelCause(t.Context())
	cancel(errors.New("time is up"))
	wantError(t, Into(ctx, t.TempDir()+"/out", bytes.NewReader(tartest.TarGz(t, file("a", 0o644, "a"))), largeLimits), "time is up")
}
