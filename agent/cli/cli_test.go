package cli

import (
	"fmt"
	"io/fs"
	"os"
	"strings"
	"testing"

	"sm-agent/agent/settings"
	"sm-agent/internal/jsonx"
)

// wantFindings compares the status and the check of each.
func wantFindings(t *testing.T, findings []finding, want string) {
	t.Helper()
	var got []string
	for _, f := range findings {
		got = append(got, f.status+" "+f.check)
	}
	if strings.Join(got, ", ") != want {
		t.Errorf("got %q, want %s", findings, want)
	}
}

func TestDoctorTellsOfLinksThatAreDown(t *testing.T) {
	status := jsonx.Root(jsonx.Value(`{"links":[{"front":"tedge","connected":true},{"front":"c8y","connected":false}]}`))
	wantFindings(t, checkLinks(status), "ok link tedge, warning link c8y")
}

func TestDoctorLooksForCommandsThatAreNotAnApplicationsOwn(t *testing.T) {
	in, absent := &invocation{settings: &settings.Settings{}}, []string{t.TempDir() + "/absent"}
	in.settings.Archive.Activate, in.settings.Archive.Health = []string{"/bin/sh"}, []string{"./bin/healthcheck"}
	wantFindings(t, in.checkCommands(), "")
	in.settings.RestartCommand, in.settings.Archive.Activate, in.settings.Archive.Health = absent, absent, absent
	wantFindings(t, in.checkCommands(), "warning restart, warning archive-activate, warning archive-health")
}

func TestDoctorDoesNotBlameAFileThatItMayNotRead(t *testing.T) {
	in := &invocation{settings: &settings.Settings{}, settingsErr: fmt.Errorf("settings file: %w", fs.ErrPermission)}
	if findings := in.checkSettings(); findings[len(findings)-1].remedy != asTheService {
		t.Errorf("got %q", findings)
	}
}

func TestWrongUsageNamesItsCause(t *testing.T) {
	dir := t.TempDir()
	for line, want := range map[string]string{
		"list --type apt":    "list takes no --type",
		"install a --follow": "install takes no --follow",
		"settings stat-dir":  `the nearest is "state-dir"`,
	} {
		args := append(strings.Fields(line), "--config", dir+"/conf", "--socket", dir+"/socket", "--state-dir", dir)
		if err := os.WriteFile(dir+"/conf", nil, 0o600); err != nil {
			t.Fatal(err)
		} else if err := new(invocation).dispatch(args); !isUsage(err) || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", line, err, want)
		}
	}
}

func TestNoOptionHasTheNameOfASetting(t *testing.T) {
	for _, c := range new(invocation).commands() {
		for _, e := range new(settings.Settings).Entries() {
			if c.takes(e.Key) {
				t.Errorf("%s has the option %s, so no other command would take that setting", c.name, e.Key)
			}
		}
	}
}
