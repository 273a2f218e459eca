package unpack

import (
	"bytes"
	"os"
	"os/exec"
	"strings"
	"testing"

	"sm-agent/internal/tartest"
)

// written runs a shell command in dir, and returns what it wrote.
func written(t *testing.T, dir, script string) []byte {
	t.Helper()
	var stderr bytes.Buffer
	cmd := exec.Command("sh", "-ec", script)
	cmd.Dir, cmd.Stderr = dir, &stderr
	cmd.Env = append(os.Environ(), "GIT_CONFIG_GLOBAL=/dev/null", "GIT_CONFIG_NOSYSTEM=1", "GIT_DIR="+t.TempDir(), "GIT_WORK_TREE=.")
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s", script, err, &stderr)
	}
	return out
}

const commitAll = "{ git init; git add .; git -c user.name=t -c user.email=t@example.org commit -m t; } >&2; "

func TestRealWriters(t *testing.T) {
	long := strings.Repeat("long", 30)
	source := tartest.TempDir(t)
	written(t, source, `umask 022; mkdir -p bin `+long+`; echo run >bin/run; chmod 755 bin/run; ln bin/run bin/again
		echo é >"`+long+`/é `+long+`"; ln -s "../`+long+`/é `+long+`" bin/link; : >empty`)
	want := tartest.Describe(t, source)
	for name, script := range map[string]string{
		"GNU":                 "tar czf - .",
		"GNU pax":             "tar --format=posix -czf - *",
		"GNU without folders": "find . ! -type d | tar -cf - -T -",
		"GNU given twice":     "tar czf - . bin",
		"BusyBox":             "busybox tar czf - .",
		"bsdtar":              "bsdtar czf - .",
		"bsdtar pax":          "bsdtar --format=pax -czf - *",
		"GNU xz":              "tar cJf - .",
		"GNU bzip2":           "tar cjf - .",
		"GNU zstd":            "tar --zstd -cf - .",
		"xz in blocks":        "tar cf - . | xz -0 -T2 --block-size=4096",
		"pzstd":               "tar cf - . | pzstd -q",
		"bsdtar xz":           "bsdtar cJf - .",
		"bsdtar bzip2":        "bsdtar cjf - .",
		"bsdtar zstd":         "bsdtar --zstd -cf - .",
		"zip":                 "zip -qry $GIT_DIR/a.zip .; cat $GIT_DIR/a.zip",
		"zip64":               "zip -qry -fz $GIT_DIR/a.zip .; cat $GIT_DIR/a.zip",
		"zip without folders": "echo a comment | zip -qryDz $GIT_DIR/a.zip .; cat $GIT_DIR/a.zip",
		"bsdtar zip":          "LC_ALL=C.UTF-8 bsdtar --format=zip -cf - .",
		"git zip":             commitAll + "git archive --format=zip HEAD",
		"git":                 commitAll + "git -c tar.umask=022 archive --format=tar.gz HEAD",
		"Python":              `python3 -c 'import sys, tarfile; t = tarfile.open(fileobj=sys.stdout.buffer, mode="w|gz"); t.add("."); t.close()'`,
	} {
		t.Run(name, func(t *testing.T) { wantTree(t, unpacked(t, written(t, source, script)), want) })
	}
}

func TestSparseFilesAreRefusedByName(t *testing.T) {
	source := t.TempDir()
	for _, format := range []string{"gnu", "posix"} {
		archive := written(t, source, "truncate -s 1M holes; tar --sparse --format="+format+" -czf - holes")
		wantRefusedEarly(t, archive, largeLimits, `entry "holes": it is stored as a sparse file`)
	}
}
