package control

import (
	"math/rand/v2"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"testing"
)

func TestVersionsAreOrderedAsByDpkg(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	pick := func(choices ...string) string { return choices[random.IntN(len(choices))] }
	version := func() string {
		return pick("", "", "", "0:", "1:") + pick("1", "01") + pick("", ".0", ".00", ".10", ".9", "a", "Z", "+", "~", "~~", "~a", "-1-") + pick("0", "1") + pick("", "-0", "-1", "-r0", "-~")
	}
	var script strings.Builder
	for range 150 {
		a, b := version(), version()
		question := "'" + a + "' " + []string{"lt", "eq", "gt"}[CompareVersions(a, b)+1] + " '" + b + "'"
		script.WriteString("dpkg --compare-versions " + question + " || echo " + question + "\n")
	}
	if out, err := exec.CommandContext(t.Context(), "sh", "-c", script.String()).CombinedOutput(); err != nil || len(out) > 0 {
		t.Errorf("dpkg disagrees: %v\n%s", err, out)
	}
}

func FuzzVersionsAndRelations(f *testing.F) {
	f.Add("1:2.0~rc1-3", "a (>= 1) | b:any, c(<<2")
	f.Add("-", ":(")
	f.Fuzz(func(t *testing.T, a, b string) {
		if CompareVersions(a, b) != -CompareVersions(b, a) || !SameVersion(a, a) {
			t.Errorf("%q and %q have no order", a, b)
		}
		for _, group := range Relations(b).Groups() {
			if item := group[0]; item.Operator == "=" && !item.MetBy(&Package{Name: item.Name, Version: item.Version}) {
				t.Errorf("%+v is not met by itself", item)
			}
		}
	})
}

func TestCachesThatWereLeftAreBounded(t *testing.T) {
	parent := t.TempDir()
	for operation := range int64(12) {
		if err := MakeCacheDir(CacheDir(parent, operation)); err != nil {
			t.Fatal(err)
		}
	}
	for operation := range 12 {
		if _, err := os.Stat(parent + "/sm-agent-" + strconv.Itoa(operation)); (err == nil) != (operation >= 12-maxCaches) {
			t.Errorf("the cache of operation %d: %v", operation, err)
		}
	}
}
