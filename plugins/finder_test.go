package plugins

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

type builtin struct {
	Plugin
	name string
}

func (b builtin) Type() string { return b.name }

func (builtin) Needed(context.Context, Call, []Change) (map[string]bool, error) { return nil, nil }

func TestFindSaysWhatIsNotUsed(t *testing.T) {
	dir := t.TempDir()
	for _, name := range []string{"good", "-x", ".a", "a~", "a.bak", "a.dpkg-old", "a-opkg", "a.rpmnew", "a.rpmsave"} {
		script(t, dir, name, "")
	}
	script(t, dir, "garbled", "echo {")
	script(t, dir, "endless", "exec yes")
	script(t, dir, "fails", "echo no database >&2; exit 2")
	if err := errors.Join(os.Mkdir(filepath.Join(dir, "folder"), 0o755), os.Symlink("gone", filepath.Join(dir, "link")),
		os.WriteFile(filepath.Join(dir, "plain"), nil, 0o644)); err != nil {
		t.Fatal(err)
	}
	set := (&Finder{Dir: dir}).Find(t.Context(), time.Minute)
	if got := set.Types(); !slices.Equal(got, []string{"endless", "garbled", "good"}) {
		t.Errorf("found %q", got)
	}
	faults := map[string]string{
		"-x": "would read as an option", "fails": "its list command failed: no database",
		"folder": "it is not a file", "link": "it is a broken link", "plain": "it is not executable",
	}
	for name, want := range faults {
		if _, err := set.Lookup(name); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s: got %v, want %q", name, err, want)
		}
	}
	if len(set.Faults()) != len(faults) {
		t.Errorf("the faults are %q", set.Faults())
	}
}

func TestFindProbesUntilAListHasWorked(t *testing.T) {
	f := Finder{Dir: t.TempDir()}
	for i, body := range []string{"exit 1", "exit 0", "exit 1"} {
		script(t, f.Dir, "p", body)
		if _, err := f.Find(t.Context(), time.Minute).Lookup("p"); (err == nil) != (i > 0) {
			t.Errorf("search %d: %v", i, err)
		}
	}
}

func TestFindWithoutExecutables(t *testing.T) {
	empty := t.TempDir()
	missing := filepath.Join(empty, "gone")
	for f, want := range map[*Finder]string{
		{Dir: empty}:   "[there is no plugin in",
		{Dir: missing}: "[plugin directory: ",
		{Dir: missing, Builtin: []Plugin{builtin{name: "apt"}}}: "[]",
	} {
		if got := fmt.Sprint(f.Find(t.Context(), time.Minute).Faults()); !strings.HasPrefix(got, want) {
			t.Errorf("%+v: got %s, want %s", f, got, want)
		}
	}
}

func TestHiddenBuiltinStillProtects(t *testing.T) {
	apt, opkg := builtin{name: "apt"}, builtin{name: "opkg"}
	f := Finder{Dir: t.TempDir(), Builtin: []Plugin{apt, opkg}}
	script(t, f.Dir, "apt", "")
	script(t, f.Dir, "other", "")
	set := f.Find(t.Context(), time.Minute)
	for typ, want := range map[string]Protector{"apt": apt, "opkg": opkg, "other": nil} {
		p, err := set.Lookup(typ)
		protector, _ := set.Protector(p)
		if _, external := p.(*executable); err != nil || external == (typ == "opkg") || protector != want {
			t.Errorf("%s: got %#v, %v", typ, p, err)
		}
	}
}

func TestLookup(t *testing.T) {
	for _, c := range []struct{ have, preferred, typ, want string }{
		{have: "apt b", typ: "debian", want: "apt"},
		{have: "apt debian", typ: "debian", want: "debian"},
		{have: "b sm-agent", want: "b"},
		{have: "b rpm opkg", typ: "default", want: "opkg"},
		{have: "apt b", preferred: "b", want: "b"},
		{have: "apt b", preferred: "default", want: "apt"},
		{have: "a b", want: "there is no default plugin: give a type, or set default-plugin (this device has: a, b)"},
		{have: "a", preferred: "b", want: `setting default-plugin: there is no plugin for type "b" (this device has: a)`},
		{typ: "debian", want: `there is no plugin for type "debian" (this device has no plugins)`},
	} {
		set := Set{plugins: map[string]Plugin{}, preferred: c.preferred}
		for name := range strings.FieldsSeq(c.have) {
			set.plugins[name] = builtin{name: name}
		}
		p, err := set.Lookup(c.typ)
		got := fmt.Sprint(err)
		if err == nil {
			got = p.Type()
		}
		if got != c.want {
			t.Errorf("%+v: got %q", c, got)
		}
	}
}
