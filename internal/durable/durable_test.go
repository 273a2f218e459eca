package durable

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"strings"
	"syscall"
	"testing"
)

func must(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func write(path, content string) error {
	return WriteFile(path, 0o600, func(w io.Writer) error {
		_, err := io.WriteString(w, content)
		return err
	})
}

func wantFile(t *testing.T, path, want string) {
	t.Helper()
	if got, err := os.ReadFile(path); err != nil || string(got) != want {
		t.Errorf("%s holds %q, %v; want %q", path, got, err, want)
	}
	wantGone(t, path+TempSuffix)
}

func wantGone(t *testing.T, path string) {
	t.Helper()
	if _, err := os.Lstat(path); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("%s is still there: %v", path, err)
	}
}

func TestWriteFileClearsLeftovers(t *testing.T) {
	for name, leave := range map[string]func() error{
		"file":      func() error { return os.WriteFile("f.tmp", []byte("a longer text"), 0o644) },
		"directory": func() error { return os.MkdirAll("f.tmp/inner", 0o755) },
		"link":      func() error { return os.Symlink("other", "f.tmp") },
	} {
		t.Run(name, func(t *testing.T) {
			t.Chdir(t.TempDir())
			must(t, write("other", "kept"), leave(), write("f", "new"))
			wantFile(t, "f", "new")
			wantFile(t, "other", "kept")
			if info, err := os.Lstat("f"); err != nil || info.Mode() != 0o600 {
				t.Errorf("got %v, %v; want a private file", info, err)
			}
		})
	}
}

func TestFailedWriteKeepsTheOldState(t *testing.T) {
	t.Chdir(t.TempDir())
	must(t, write("a/b/f", "old"))
	err := WriteFile("a/b/f", 0o600, func(w io.Writer) error {
		_, _ = io.WriteString(w, "half")
		return syscall.ENOSPC
	})
	if !errors.Is(err, syscall.ENOSPC) {
		t.Errorf("got %v", err)
	}
	if write("a/b", "over a directory") == nil {
		t.Error("a directory was replaced")
	}
	wantGone(t, "a/b.tmp")
	wantFile(t, "a/b/f", "old")
}

func TestRenameAndRemove(t *testing.T) {
	t.Chdir(t.TempDir())
	must(t, write("a/f", "new"), write("b/f", "old"), Rename("a/f", "b/f"))
	wantGone(t, "a/f")
	wantFile(t, "b/f", "new")
	if err := Rename("a/f", "b/f"); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("Rename of a missing file: %v", err)
	}
	if err := Remove("b"); !errors.Is(err, syscall.ENOTEMPTY) {
		t.Errorf("Remove of a full directory: %v", err)
	}
	must(t, Remove("b/f"), Remove("b/f"), Remove("no/such/f"))
	wantGone(t, "b/f")
}

func TestMkdirAll(t *testing.T) {
	t.Chdir(t.TempDir())
	must(t, write("file", ""), os.Symlink(".", "link"), os.Symlink("nothing", "dangling"), os.Symlink("loop", "loop"))
	for dir, want := range map[string]error{
		"a/b/c/": nil, "link": nil, "link/d": nil,
		"file": syscall.ENOTDIR, "file/a/b": syscall.ENOTDIR, "dangling": syscall.ENOENT, "loop": syscall.ELOOP,
	} {
		if err := MkdirAll(dir); !errors.Is(err, want) {
			t.Errorf("MkdirAll(%s) = %v, want %v", dir, err, want)
		}
		if info, err := os.Stat(dir); want == nil && (err != nil || !info.IsDir()) {
			t.Errorf("%s is no directory: %v", dir, err)
		}
	}
}

func TestOpenRegular(t *testing.T) {
	t.Chdir(t.TempDir())
	must(t, write("file", "abc"), os.Symlink("file", "link"), syscall.Mkfifo("pipe", 0o600))
	f, info, err := OpenRegular("link")
	must(t, err)
	if f.Close(); info.Size() != 3 {
		t.Errorf("the size is %d", info.Size())
	}
	for path, want := range map[string]string{"pipe": "pipe: not a plain file", ".": "not a plain file", "gone": "no such file"} {
		if _, _, err := OpenRegular(path); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("OpenRegular(%s) = %v, want %q", path, err, want)
		}
	}
}
