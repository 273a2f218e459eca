package unpack

import (
	"archive/zip"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"testing"

	"sm-agent/internal/tartest"
)

// compressed returns what a real program makes of data.
func compressed(t *testing.T, command string, data []byte) []byte {
	t.Helper()
	home := t.TempDir()
	must(t, os.WriteFile(home+"/input", data, 0o600))
	return written(t, home, "cat input | "+command)
}

func TestEachCompressionIsChecked(t *testing.T) {
	plain := tartest.Tar(t, file("a", 0o644, "content"), file("b", 0o644, "more"))
	for command, c := range map[string]struct {
		sumFromEnd int
		cut, wrong string
	}{
		"bzip2": {2, "cut short", "damaged"},
		"xz -0": {26, "xz could not decompress the archive", "corrupt"},
		"zstd":  {1, "zstd could not decompress the archive", "checksum"},
	} {
		t.Run(command, func(t *testing.T) {
			whole := compressed(t, command, plain)
			wantTree(t, unpacked(t, slices.Concat(compressed(t, command, plain[:700]), compressed(t, command, plain[700:]))), "a 644 content", "b 644 more")
			wantTree(t, unpacked(t, slices.Concat(whole, make([]byte, 1024))), "a 644 content", "b 644 more")
			wantRefusedEarly(t, slices.Concat(whole, []byte("\x00\x00\x00\x00more\x00")), largeLimits, "the archive")
			for _, n := range []int{8, len(whole) / 2, len(whole) - 1} {
				wantRefusedEarly(t, whole[:n], largeLimits, c.cut)
			}
			altered := slices.Clone(whole)
			altered[len(altered)-c.sumFromEnd] ^= 1
			wantRefusedEarly(t, altered, largeLimits, c.wrong)
			wantRefusedEarly(t, slices.Concat(whole, []byte("some more data")), largeLimits, "the archive")
			wantRefusedEarly(t, slices.Concat(whole, whole), largeLimits, "data after its end")
			wantRefusedEarly(t, compressed(t, command, plain[:1024]), largeLimits, "cut short")
			wantRefusedEarly(t, compressed(t, command, []byte("\x7fELF")), largeLimits, "a bare program")
			wantRefusedEarly(t, compressed(t, command, tartest.Tar(t, file("../a", 0o644, ""))), largeLimits, `holds ".."`)
			// The program is still writing when this one is refused.
			large := compressed(t, command, tartest.Tar(t, file("a", 0o644, strings.Repeat("x", 1<<20))))
			wantRefusedEarly(t, large, Options{Size: 1000, Space: 1 << 30}, "archive-max-size")
		})
	}
}

func TestZstdPaddingIsToldFromTheFrames(t *testing.T) {
	random := rand.NewChaCha8([32]byte{7})
	for i, size := range []int{0, 1, 300, 70_000, 400_000} {
		// The parts are stored as they are, compressed, and as a run. Without a checksum, a frame can end in zeros.
		data := make([]byte, 2*size+1)
		_, _ = random.Read(data[:size/2]) // it cannot fail
		frames := slices.Concat(compressed(t, "zstd -c input", data), compressed(t, "zstd --no-check", data))
		got, err := io.ReadAll(withoutZstdPadding(t.Context(), bytes.NewReader(slices.Concat(frames, make([]byte, i*i*1000)))))
		if err != nil || !bytes.Equal(got, frames) {
			t.Errorf("size %d: got %d of %d bytes, and %v", size, len(got), len(frames), err)
		}
	}
}

func FuzzZstdPadding(f *testing.F) {
	f.Add([]byte(zstdMagic + "\x20\x01\x09\x00\x00\x00\x00\x00"))
	f.Fuzz(func(t *testing.T, data []byte) {
		got, err := io.ReadAll(withoutZstdPadding(t.Context(), bytes.NewReader(data)))
		if rest, found := bytes.CutPrefix(data, got); err != nil || !found || !isZero(rest) {
			t.Errorf("more than zeros was left out: %q, %v", got, err)
		}
	})
}

func TestToolsHaveAMemoryLimit(t *testing.T) {
	t.Setenv("XZ_OPT", "--memlimit=max")
	plain := tartest.Tar(t, file("a", 0o644, "a"))
	wantRefusedEarly(t, compressed(t, "xz --lzma2=dict=129MiB,mf=hc3", plain), largeLimits, "Memory usage limit")
	wantRefusedEarly(t, compressed(t, "zstd --long=28", plain), largeLimits, "too much memory")
}

func TestTheDevicesOwnTools(t *testing.T) {
	plain := tartest.Tar(t, file("a", 0o644, "a"))
	xz, zstd := compressed(t, "xz -0", plain), compressed(t, "zstd", plain)
	busyBox, err := exec.LookPath("busybox")
	must(t, err)
	for _, name := range []string{"xz", "unxz", "xzcat", "busybox"} {
		bin := t.TempDir()
		must(t, os.Symlink(busyBox, bin+"/"+name))
		t.Setenv("PATH", bin)
		wantTree(t, unpacked(t, xz), "a 644 a")
		wantRefusedEarly(t, xz[:len(xz)-4], largeLimits, name+" could not decompress")
		if missing := fmt.Sprint(MissingTools()); missing != "[a .tar.zst needs the program zstd, which is not in the agent's PATH]" {
			t.Errorf("with %s, these are missing: %s", name, missing)
		}
	}
	t.Setenv("PATH", t.TempDir())
	wantRefusedEarly(t, xz, largeLimits, "needs the program xz")
	wantRefusedEarly(t, zstd, largeLimits, "needs the program zstd")
}

func TestAToolThatHangsIsStopped(t *testing.T) {
	bin := t.TempDir()
	must(t, os.WriteFile(bin+"/xz", []byte("#!/bin/sh\necho started; sleep 600\n"), 0o755))
	t.Setenv("PATH", bin+":"+os.Getenv("PATH"))
	ctx, cancel := context.WithCancelCause(t.Context())
	tool, err := startTool(ctx, xzFormat, strings.NewReader(""))
	must(t, err)
	_, err = tool.Read(make([]byte, 1))
	must(t, err)
	cancel(errors.New("time is up"))
	_, err = io.ReadAll(tool)
	wantError(t, err, "time is up")
}

func TestATarWhoseFirstNameLooksLikeAnotherFormat(t *testing.T) {
	wantTree(t, unpacked(t, tartest.Tar(t, file("BZh9", 0o644, "a"))), "BZh9 644 a")
}

// rawZip returns an archive with exactly these headers, and no content.
func rawZip(t *testing.T, headers ...zip.FileHeader) []byte {
	var out bytes.Buffer
	w := zip.NewWriter(&out)
	for _, header := range headers {
		_, err := w.CreateRaw(&header)
		must(t, err)
	}
	must(t, w.Close())
	return out.Bytes()
}

func TestZipModesAndTimes(t *testing.T) {
	out := unpacked(t, tartest.Zip(t, dir("ro/", 0o555), file("ro/su", 0o6755, "s"), symlink("python", "/usr/bin/python3")))
	wantTree(t, out, "python -> /usr/bin/python3", "ro/ 555", "ro/su 755 s")
	if info := stat(t, out+"/ro/su"); info.Mode() != 0o755 || !info.ModTime().Equal(tartest.ModTime) {
		t.Errorf("mode %v, time %v", info.Mode(), info.ModTime())
	}
	fromWindows := rawZip(t, zip.FileHeader{Name: `app\empty\`}, zip.FileHeader{Name: `app\bin\run`})
	wantTree(t, unpacked(t, fromWindows), "app/ 755", "app/bin/ 755", "app/bin/run 644 ", "app/empty/ 755")
	source := t.TempDir()
	for _, script := range []string{"zip -q -Z bzip2 $GIT_DIR/a.zip f; cat $GIT_DIR/a.zip", "zip -q - f | cat"} {
		wantTree(t, unpacked(t, written(t, source, "seq 1000 >f; "+script)), tartest.Describe(t, source))
	}
}

func TestZipsThatAreRefused(t *testing.T) {
	for reason, archive := range map[string][]byte{
		`holds ".."`:         rawZip(t, zip.FileHeader{Name: `..\victim`}),
		"absolute path":      tartest.Zip(t, file("/victim", 0o644, "x")),
		"through the link":   tartest.Zip(t, symlink("l", ".."), file("l/victim", 0o644, "x")),
		"limit of 2048":      tartest.Zip(t, symlink("l", strings.Repeat("a/", 5000))),
		"named pipe":         tartest.Zip(t, tartest.Special('6', "pipe", "")),
		"archive-max-size":   tartest.Zip(t, file("a", 0o644, strings.Repeat("x", 1001))),
		"is empty":           tartest.Zip(t),
		"zip method 14":      rawZip(t, zip.FileHeader{Name: "a", Method: 14}),
		"damaged: entry":     rawZip(t, zip.FileHeader{Name: "a", UncompressedSize64: 1 << 63}),
		"not a valid zip":    rawZip(t, zip.FileHeader{Name: "a", CompressedSize64: 10, UncompressedSize64: 1}),
		"zip: checksum":      bytes.Replace(written(t, t.TempDir(), "echo text >f; zip -q0 a.zip f; cat a.zip"), []byte("text"), []byte("test"), 1),
		"it is encrypted, w": written(t, t.TempDir(), "echo text >f; zip -q -P secret a.zip f; cat a.zip"),
	} {
		wantRefusedEarly(t, archive, Options{Size: 1000, Space: 1 << 20}, reason)
	}
	whole := tartest.Zip(t, file("a", 0o644, "content"), file("b", 0o644, "more"))
	for n := 4; n < len(whole); n++ {
		wantError(t, explain(pass(t.Context(), bytes.NewReader(whole[:n]), newTree(discard{}, largeLimits))), "cut short")
	}
}

// countingOutput counts the files, and adds up their content.
type countingOutput struct {
	discard
	files   int
	content bytes.Buffer
	onFirst func()
}

func (o *countingOutput) file(_ string, _ attributes, content io.Reader) error {
	if o.files++; o.files == 1 && o.onFirst != nil {
		o.onFirst()
	}
	_, err := o.content.ReadFrom(content)
	return err
}

func TestAnAlteredZipIsRefusedOrHasTheSameContent(t *testing.T) {
	whole := tartest.Zip(t, file("a", 0o644, "content"), file("b", 0o644, "more"))
	random := rand.New(rand.NewPCG(5, 6))
	refused := 0
	for range 3000 {
		altered, out := slices.Clone(whole), &countingOutput{}
		at := random.IntN(len(altered))
		altered[at] ^= 1 << random.IntN(8)
		if pass(t.Context(), bytes.NewReader(altered), newTree(out, largeLimits)) != nil {
			refused++
		} else if out.files == 2 && out.content.String() != "contentmore" { // no sum covers an entry's type
			t.Fatalf("with byte %d altered, the content is %q", at, &out.content)
		}
	}
	if refused < 600 {
		t.Errorf("only %d of 3000 were refused", refused)
	}
}

func TestAZipsDirectoryIsNotKeptInMemory(t *testing.T) {
	headers := make([]zip.FileHeader, maxEntries+1)
	for i := range headers {
		headers[i].Name = fmt.Sprint("file-", i)
	}
	archive := rawZip(t, headers...)
	heap := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	before, during := heap(), int64(0)
	out := &countingOutput{onFirst: func() { during = heap() }}
	wantError(t, pass(t.Context(), bytes.NewReader(archive), newTree(out, largeLimits)), "limit of 100000 entries")
	if out.files != maxEntries || during-before > 1<<20 {
		t.Errorf("%d files were read, with %d bytes of memory", out.files, during-before)
	}
}
