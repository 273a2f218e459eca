// Package tartest builds archives for tests, and describes what they unpack to.
package tartest

import (
	"archive/tar"
	"archive/zip"
	"bytes"
	"compress/gzip"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// ModTime is the time of each entry that the functions below make.
var ModTime = time.Unix(1_600_000_000, 0)

// Entry is one member of an archive.
type Entry struct {
	tar.Header
	Content string
}

// File returns a regular file.
func File(name string, mode int64, content string) Entry {
	return Entry{tar.Header{Typeflag: tar.TypeReg, Name: name, Mode: mode, Size: int64(len(content)), ModTime: ModTime}, content}
}

// Dir returns a directory.
func Dir(name string, mode int64) Entry {
	return Entry{Header: tar.Header{Typeflag: tar.TypeDir, Name: name, Mode: mode, ModTime: ModTime}}
}

// Symlink returns a symbolic link.
func Symlink(name, target string) Entry { return Special(tar.TypeSymlink, name, target) }

// HardLink returns a hard link.
func HardLink(name, target string) Entry { return Special(tar.TypeLink, name, target) }

// Special returns an entry of any type that has no content.
func Special(typ byte, name, target string) Entry {
	return Entry{Header: tar.Header{Typeflag: typ, Name: name, Linkname: target, Mode: 0o777, ModTime: ModTime}}
}

// Tar returns an archive that is not compressed.
func Tar(t testing.TB, entries ...Entry) []byte {
	t.Helper()
	var out bytes.Buffer
	w := tar.NewWriter(&out)
	for _, e := range entries {
		Must(t, w.WriteHeader(&e.Header))
		_, err := w.Write([]byte(e.Content))
		Must(t, err)
	}
	Must(t, w.Close())
	return out.Bytes()
}

// Gzip compresses data.
func Gzip(t testing.TB, data []byte) []byte {
	t.Helper()
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	_, err := w.Write(data)
	Must(t, err)
	Must(t, w.Close())
	return out.Bytes()
}

// TarGz returns a compressed archive.
func TarGz(t testing.TB, entries ...Entry) []byte {
	t.Helper()
	return Gzip(t, Tar(t, entries...))
}

// Zip returns a zip archive, as one is made on Unix.
func Zip(t testing.TB, entries ...Entry) []byte {
	t.Helper()
	var out bytes.Buffer
	w := zip.NewWriter(&out)
	for _, e := range entries {
		header := &zip.FileHeader{Name: e.Name, Modified: e.ModTime}
		if header.SetMode(e.FileInfo().Mode()); e.Content != "" {
			header.Method = zip.Deflate
		}
		content, err := w.CreateHeader(header)
		Must(t, err)
		_, err = content.Write([]byte(e.Content + e.Linkname))
		Must(t, err)
	}
	Must(t, w.Close())
	return out.Bytes()
}

// Describe returns a line for each thing below dir, sorted by name:
// "NAME/ MODE", "NAME MODE CONTENT" or "NAME -> TARGET".
func Describe(t testing.TB, dir string) string {
	t.Helper()
	var lines []string
	Must(t, filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		if err != nil || path == dir {
			return err
		}
		var text []byte
		switch name, mode := path[len(dir)+1:], info.Mode(); {
		case mode.IsDir():
			lines = append(lines, fmt.Sprintf("%s/ %o", name, mode.Perm()))
		case mode.IsRegular():
			text, err = os.ReadFile(path)
			lines = append(lines, fmt.Sprintf("%s %o %s", name, mode.Perm(), text))
		default:
			path, err = os.Readlink(path)
			lines = append(lines, name+" -> "+path)
		}
		return err
	}))
	return strings.Join(lines, "\n")
}

// TempDir is t.TempDir for a test that leaves read-only directories in it.
func TempDir(t testing.TB) string {
	dir := t.TempDir()
	t.Cleanup(func() {
		Must(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
			if err != nil || !entry.IsDir() {
				return err
			}
			return os.Chmod(path, 0o700)
		}))
	})
	return dir
}

// Must ends the test if err is not nil.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
