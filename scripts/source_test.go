package scripts

import (
	"os/exec"
	"strings"
	"testing"
)

func TestSourceArchiveTakesNoSecretKey(t *testing.T) {
	dir := t.TempDir()
	run := func(script string) (string, error) {
		out, err := exec.Command("sh", "-ec", "export VERSION=1 SOURCE_DATE_EPOCH=1; "+script, "sh", dir).CombinedOutput()
		return string(out), err
	}
	out, err := run(`mkdir -p "$1/tree/scripts" "$1/tree/vendor"; cp source.sh "$1/tree/scripts"; cd "$1/tree"
		minisign -G -W -p release.pub -s ../release.key; scripts/source.sh ../good.tar.gz; tar -tf ../good.tar.gz`)
	if err != nil || !strings.Contains(out, "sm-agent-1/release.pub") {
		t.Fatalf("with the key outside: %v\n%s", err, out)
	}
	out, err = run(`cd "$1/tree"; mv ../release.key .; ! scripts/source.sh ../bad.tar.gz; test ! -e ../bad.tar.gz`)
	if err != nil || !strings.Contains(out, "release.key\nThat is a secret key") {
		t.Fatalf("with the key inside: %v\n%s", err, out)
	}
}
