package archive

import (
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"sm-agent/internal/tartest"
)

func TestWordsThatAHookCouldMisuseAreRefused(t *testing.T) {
	r := newRig(t)
	r.create("app/1", "app/current>1")
	must(t, os.WriteFile(r.home+"/opt/neighbour", nil, 0o644))
	before := tartest.Describe(t, r.home+"/opt")
	for word, reason := range map[string]string{
		"..": "a path", ".": "a path", "/x": "a path", "../neighbour": "a path", "app/../app": "a path", "Plant A / Line 2": "a path",
		"-rf": "an option", "a --force": "an option", "a\nb": "control", "a\x00": "control", "\xff": "UTF-8",
	} {
		r.wantError(r.install(word, "1", "x"), "the name", reason)
		r.wantError(r.install("app", word, "x"), "the version", reason)
		must(t, r.remove(word, ""))
		r.wantError(r.remove("app", word), "is installed, not")
	}
	r.wantError(r.install("", "1", "x"), "the name is empty")
	must(t, r.remove("", ""))
	r.want("files", tartest.Describe(t, r.home+"/opt"), before)
	r.wantCalls()

	must(t, r.install("Viewer - Beta", "~1.2", "x"))
	r.want("list", r.list(), "Viewer - Beta=~1.2, app=1")
}

func wantSafeFileName(t *testing.T, word string) {
	t.Helper()
	name := escape(word)
	if !filepath.IsLocal(name) || strings.ContainsAny(name, "/\x00"+copyMark) || name[0] == '.' || name == currentLink || versionIn(name+copyMark+"2") != word {
		t.Errorf("%q has the file name %q", word, name)
	}
}

func TestAnyWordHasAFileNameOfItsOwn(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	parts := []string{".", "..", "/", "%", "%2E", "@", "~", " ", "\x00", "\xff", "a", currentLink}
	for range 5000 {
		var word strings.Builder
		for range random.IntN(5) {
			word.WriteString(parts[random.IntN(len(parts))])
		}
		wantSafeFileName(t, word.String())
	}
}

func FuzzEscape(f *testing.F) {
	f.Add("../a%2F@2")
	f.Fuzz(wantSafeFileName)
}
