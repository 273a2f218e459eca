package unpack

import (
	"bytes"
	"os"
	"strings"
	"testing"

	"sm-agent/internal/tartest"
)

func TestStripTop(t *testing.T) {
	jq := file("jq-1.6/bin/jq", 0o755, "jq")
	for name, c := range map[string]struct {
		entries
		want string
	}{
		"with its entry":    {entries{dir("jq-1.6/", 0o700), jq}, "bin/ 755\nbin/jq 755 jq"},
		"below a dot":       {entries{dir("./", 0o755), file("./jq-1.6/jq", 0o755, "jq")}, "jq 755 jq"},
		"with links":        {entries{jq, hardLink("jq-1.6/h", "jq-1.6/bin/jq"), symlink("jq-1.6/s", "bin/jq")}, "bin/ 755\nbin/jq 755 jq\nh 755 jq\ns -> bin/jq"},
		"from macOS":        {entries{file("._jq-1.6", 0o644, ""), jq, file("__MACOSX/jq-1.6/._bin", 0o644, "")}, "bin/ 755\nbin/jq 755 jq"},
		"the name repeats":  {entries{file("a/a/a", 0o644, "a")}, "a/ 755\na/a 644 a"},
		"two top entries":   {entries{file("a/f", 0o644, "f"), file("ab", 0o644, "b")}, "a/ 755\na/f 644 f\nab 644 b"},
		"the top is a file": {entries{file("jq", 0o755, "jq")}, "jq 755 jq"},
	} {
		t.Run(name, func(t *testing.T) {
			out := t.TempDir() + "/out"
			must(t, Into(t.Context(), out, bytes.NewReader(tartest.Tar(t, c.entries...)), Options{Space: 1 << 20, StripTop: true}))
			wantTree(t, out, c.want)
			if mode := stat(t, out).Mode().Perm(); mode != 0o755 {
				t.Errorf("the top has mode %o", mode)
			}
		})
	}
	wantTree(t, unpacked(t, tartest.Tar(t, jq)), "jq-1.6/ 755", "jq-1.6/bin/ 755", "jq-1.6/bin/jq 755 jq")
	for reason, all := range map[string]entries{"is empty": {dir("top/", 0o755)}, "could lead out": {jq, symlink("jq-1.6/up", "..")}} {
		options := Options{Space: 1 << 20, StripTop: true, LinksInside: true}
		wantError(t, Into(t.Context(), t.TempDir()+"/out", bytes.NewReader(tartest.Tar(t, all...)), options), reason)
	}
}

func TestAPythonVirtualEnvironment(t *testing.T) {
	source := t.TempDir()
	archive := written(t, source, "umask 022; python3 -m venv --without-pip venv; tar czf - venv")
	want := tartest.Describe(t, source)
	if !strings.Contains(want, " -> /") {
		t.Fatalf("it has no absolute link:\n%s", want)
	}
	wantTree(t, unpacked(t, archive), want)
}

func TestAFileReplacesALinkAndLeavesItsTarget(t *testing.T) {
	home := t.TempDir()
	must(t, os.WriteFile(home+"/victim", []byte("safe"), 0o600))
	out := unpacked(t, tartest.Tar(t, symlink("l", home+"/victim"), hardLink("h", "l"), file("l", 0o777, "x")))
	wantTree(t, out, "h -> "+home+"/victim", "l 777 x")
	wantTree(t, home, "victim 600 safe")
}

type fakeReclaimer struct{ has, asked int64 }

func (r *fakeReclaimer) Reclaimable() int64 { return r.has }

func (r *fakeReclaimer) Reclaim(need int64) int64 {
	r.asked += need
	return need
}

func TestSpaceIsReclaimedOnlyForAGoodArchiveThatThenFits(t *testing.T) {
	three := tartest.TarGz(t, file("a", 0o644, "a"), file("b", 0o644, "b"), file("c", 0o644, "c"))
	r := &fakeReclaimer{has: diskBlock}
	must(t, Into(t.Context(), t.TempDir()+"/out", bytes.NewReader(three), Options{Space: 3 * diskBlock, Reclaimer: r}))
	wantRefusedEarly(t, three, Options{Space: diskBlock, Reclaimer: r}, "room for 8 KiB")
	wantRefusedEarly(t, three[:len(three)-1], Options{Space: 2 * diskBlock, Reclaimer: r}, "cut short")
	must(t, Into(t.Context(), t.TempDir()+"/out", bytes.NewReader(three), Options{Space: 2 * diskBlock, Reclaimer: r}))
	if r.asked != diskBlock {
		t.Errorf("%d bytes were given up", r.asked)
	}
}
