package simulation

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// mutation is one fault, as a change to the source.
type mutation struct {
	name, file, old, new string
	// breaks are the rules by which it may show.
	breaks []rule
}

var mutations = []mutation{
	{"no fsync of a file", "internal/durable/durable.go", "\t\terr = Sync(f)\n", "",
		[]rule{isAnswered, oneOutcome, runsOnce, obeysCancel, obeysHold, staysSilent}},
	{"no fsync of a directory", "internal/durable/durable.go", "if err := Sync(f); !errors.Is(err, syscall.EINVAL) {", "if false {",
		[]rule{isAnswered, oneOutcome, runsOnce, obeysCancel, obeysHold, staysSilent, trueUntouched}},
	{"holds are ignored", "agent/internal/engine/wait.go", "case len(e.holds) > 0:", "case false:", []rule{obeysHold}},
	{"a window is ignored", "agent/internal/engine/wait.go", "} else if timetable.Open(now) {", "} else if true {", []rule{obeysWindow}},
	{"a change passes a waiting one", "agent/internal/engine/wait.go", "} else if ahead.willChange() {", "} else if false {", []rule{keepsOrder}},
	{"a cancel is not stored", "agent/internal/engine/record.go", "	if j.phase == fsstate.Done {\n\t\treturn nil\n\t}\n\trecord :=",
		"	if j.ending == cancelled {\n\t\treturn nil\n\t}\n\trecord :=", []rule{obeysCancel}},
	{"old copies are not looked up", "agent/internal/engine/seen.go", "} else if !req.Again && !req.Begun {", "} else if true {",
		[]rule{runsOnce, oneOutcome}},
}

// TestMutationsAreFound builds the simulation once for each fault.
func TestMutationsAreFound(t *testing.T) {
	for _, m := range mutations {
		t.Run(m.name, func(t *testing.T) {
			t.Parallel()
			out, err := exec.Command("go", "test", "-overlay", m.overlay(t), "-vet=off", "-run", "^TestSimulation$", ".", "-operations", "50000").CombinedOutput()
			for _, broken := range m.breaks {
				if err != nil && strings.Contains(string(out), string(broken)) {
					t.Logf("it breaks the rule that %s", broken)
					return
				}
			}
			t.Errorf("the fault was not found as it should be: %v\n%s", err, out)
		})
	}
}

// overlay returns the path of a file that has go build use the changed source.
func (m mutation) overlay(t *testing.T) string {
	check := func(err error) {
		if err != nil {
			t.Fatal(err)
		}
	}
	path, err := filepath.Abs("../../../" + m.file)
	check(err)
	source, err := os.ReadFile(path)
	check(err)
	if strings.Count(string(source), m.old) != 1 {
		t.Fatalf("%s no longer has %q once", m.file, m.old)
	}
	dir := t.TempDir()
	check(os.WriteFile(dir+"/changed.go", []byte(strings.Replace(string(source), m.old, m.new, 1)), 0o600))
	overlay, err := json.Marshal(struct{ Replace map[string]string }{map[string]string{path: dir + "/changed.go"}})
	check(err)
	check(os.WriteFile(dir+"/overlay.json", overlay, 0o600))
	return dir + "/overlay.json"
}
