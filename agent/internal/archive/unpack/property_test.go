package unpack

import (
	"bytes"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"sm-agent/internal/tartest"
)

// wantConfined unpacks an archive beside other files. It checks that they are
// untouched and, with LinksInside, that nothing in an accepted archive leads to them.
func wantConfined(t *testing.T, archive []byte, options Options) (accepted bool) {
	t.Helper()
	home := tartest.TempDir(t)
	// Deeper than the generated entries can climb, so that a fault stays in home.
	parent := home + strings.Repeat("/p", 12)
	must(t, os.MkdirAll(parent+"/b", 0o755))
	must(t, os.WriteFile(parent+"/a", []byte("outside"), 0o600))
	before, out := tartest.Describe(t, home), parent+"/out"

	const maxSize = 1 << 16
	options.Size, options.Space = maxSize, 1<<20
	accepted = Into(t.Context(), out, bytes.NewReader(archive), options) == nil
	if accepted {
		must(t, filepath.Walk(out, func(path string, info fs.FileInfo, err error) error {
			must(t, err)
			if info.Mode()&^(fs.ModePerm|fs.ModeDir|fs.ModeSymlink|fs.ModeSticky) != 0 || info.Size() > maxSize || os.SameFile(info, stat(t, parent+"/a")) {
				t.Errorf("%s is the file outside, or has mode %v and size %d", path, info.Mode(), info.Size())
			}
			if end, err := filepath.EvalSymlinks(path); err == nil && options.LinksInside && !strings.HasPrefix(end+"/", out+"/") {
				t.Errorf("%s leads to %s", path, end)
			}
			if info.IsDir() {
				return os.Chmod(path, 0o700)
			}
			return nil
		}))
	}
	_ = os.Rename(out, tartest.TempDir(t)+"/out") // it may not have been made
	if after := tartest.Describe(t, home); after != before {
		t.Errorf("outside the directory:\n%s", after)
	}
	return accepted
}

// collidingEntries makes entries from any bytes. They have few names, so that they collide.
func collidingEntries(choices []byte) entries {
	path := func(c byte) string {
		words := [...]string{"a", "b", ".", ".."}
		return strings.Join([]string{words[c&3], words[c>>2&3], words[c>>4&3]}[:1+c>>6%3], "/")
	}
	all := entries{file("b/f", 0o644, "f")}
	for c := range slices.Chunk(choices[:min(len(choices)/3, 4)*3], 3) {
		name, target := path(c[1]), path(c[2])
		all = append(all, entries{file(name, 0o6644, "x"), dir(name, 0o755), symlink(name, target), symlink(name, target), hardLink(name, target)}[c[0]%5])
	}
	return all
}

func TestRandomArchivesStayConfined(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	accepted := 0
	for round := range 600 {
		choices := make([]byte, 3*(1+random.IntN(4)))
		for i := range choices {
			if choices[i] = byte(random.Uint32()); i%3 == 1 && random.IntN(8) > 0 {
				choices[i] &^= 0b101010 // a name without dots gets further
			}
		}
		if wantConfined(t, tartest.Tar(t, collidingEntries(choices)...), Options{LinksInside: round%2 == 0, StripTop: round%3 == 0}) {
			accepted++
		}
		if t.Failed() {
			t.Fatalf("round %d: %v", round, choices)
		}
	}
	if accepted < 60 || accepted > 540 {
		t.Errorf("%d of 600 were accepted, so one outcome is hardly tested", accepted)
	}
}

func FuzzEntries(f *testing.F) {
	f.Add([]byte{2, 0, 3, 0, 64, 0}, true, false)
	f.Add([]byte{2, 65, 3, 2, 0, 0b10110001}, false, true)
	f.Fuzz(func(t *testing.T, choices []byte, inside, strip bool) {
		wantConfined(t, tartest.Tar(t, collidingEntries(choices)...), Options{LinksInside: inside, StripTop: strip})
	})
}

// Arbitrary bytes could name any path, so they only get the pass that checks.
func FuzzBytes(f *testing.F) {
	plain := tartest.Tar(f, dir("d/", 0o755), file("d/"+strings.Repeat("é", 60), 0o644, "text"), symlink("l", "d"))
	f.Add(plain)
	f.Add(tartest.Gzip(f, plain))
	f.Add(tartest.Zip(f, dir("d/", 0o755), file("d/f", 0o644, "text"), symlink("l", "d")))
	f.Fuzz(func(t *testing.T, archive []byte) {
		_ = pass(t.Context(), bytes.NewReader(archive), newTree(localOnly{t: t}, Options{Space: 1 << 20})) // most are refused
	})
}

// localOnly fails the test if it is asked to touch a path that is not local.
type localOnly struct {
	discard
	t *testing.T
}

func (o localOnly) check(names ...string) error {
	for _, name := range names {
		if !filepath.IsLocal(name) || filepath.Clean(name) != name {
			o.t.Errorf("the output was given %q", name)
		}
	}
	return nil
}

func (o localOnly) mkdir(name string) error                           { return o.check(name) }
func (o localOnly) file(name string, _ attributes, _ io.Reader) error { return o.check(name) }
func (o localOnly) symlink(name, _ string) error                      { return o.check(name) }
func (o localOnly) hardLink(name, target string) error                { return o.check(name, target) }
