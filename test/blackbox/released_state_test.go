package blackbox

import (
	"flag"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"sm-agent/test/rig"
)

var keepState = flag.String("keep-state", "", "store the state directories that this build makes in testdata/state, under this name")

// withReleasedState runs a test on each release's state directory of a name. The
// test brings its servers to a moment, stops the agent, and calls swap. Its state
// directory is then the one that the release left at the same moment.
func withReleasedState(t *testing.T, name string, test func(t *testing.T, swap func(*rig.Agent))) {
	releases, err := filepath.Glob("testdata/state/*")
	if *keepState != "" {
		releases = []string{"testdata/state/" + *keepState}
	}
	if err != nil || len(releases) == 0 {
		t.Fatalf("no state directory is stored: %v", err)
	}
	for _, release := range releases {
		t.Run(filepath.Base(release), func(t *testing.T) {
			test(t, func(a *rig.Agent) {
				stored := filepath.Join(release, name)
				if *keepState != "" {
					for _, unformatted := range []string{"logs", "reserve"} {
						rig.Check(t, os.RemoveAll(filepath.Join(a.StateDir, unformatted)))
					}
					rig.Check(t, os.CopyFS(stored, os.DirFS(a.StateDir)))
				}
				rig.Check(t, os.RemoveAll(a.StateDir))
				rig.Check(t, os.CopyFS(a.StateDir, os.DirFS(stored)))
				t.Cleanup(func() { want(t, "what was set aside", len(rig.Files(a.StateDir+"/set-aside")), 0) })
			})
		})
	}
}

func TestReleasedStateOfABusyAgent(t *testing.T) {
	t.Parallel()
	withReleasedState(t, "busy", func(t *testing.T, swap func(*rig.Agent)) {
		t.Parallel()
		s := newSoak(t, 0)
		wantExit(t, s.agent.Run("set", "resume-limit=5"), 0)
		var delivered []*order
		for _, front := range []string{"tedge", "te", "draft", "c8y", "fleet"} {
			delivered = append(delivered, s.place(front, "good"))
			s.waitFinished(delivered...)
		}
		next := func(front string) *order {
			o := s.place(front, "good")
			rig.Until(t, "the record of "+o.module, func() bool {
				return slices.ContainsFunc(s.agent.Records(), func(path string) bool {
					record, _ := os.ReadFile(path) // a list's may be gone by now
					return strings.Contains(string(record), `"`+o.module+`"`)
				})
			})
			return o
		}

		install := s.plugin.Hold("install")
		unsent := next("fleet")
		install.WaitReached()
		s.fleetLink.Cut()
		install.Open()
		s.agent.WaitState("unsent")
		install = s.plugin.Hold("install")
		running := next("c8y")
		install.WaitReached()
		queued := []*order{next("tedge"), next("te"), next("draft"), next("socket")}
		s.agent.Kill()

		swap(s.agent)
		install.Open()
		s.fleet.do(func() { s.fleet.authorization = "" })
		s.fleetLink.Restore()
		s.agent.Serve()
		delivered[0].repeat()
		s.waitFinished(append(queued, unsent, running)...)

		want(t, "the interrupted update", finals(running.statuses()), []string{"failed"})
		for _, o := range append(queued, unsent, delivered[0]) {
			want(t, o.front+"'s outcome", finals(o.statuses())[0], "successful")
			want(t, "installs of "+o.module, s.agent.CountCalls("pkg install "+o.module+" "), 1)
		}
		wantText(t, "the saved setting", s.agent.Run("settings", "resume-limit").Stdout, "5")
		want(t, "the first event", s.agent.Events()[0].Seq, 1)
		_, token, _ := strings.Cut(rig.ReadFile(t, s.agent.StateDir+"/notes/fleet-token"), `"token":"`)
		s.fleet.do(func() { wantText(t, "the credentials", s.fleet.authorization+`"}`, " "+strings.TrimSpace(token)) })
	})
}

func TestReleasedStateOfAWaitingAgent(t *testing.T) {
	t.Parallel()
	withReleasedState(t, "waiting", func(t *testing.T, swap func(*rig.Agent)) {
		c := newClocked(t)
		c.Start()
		c.wait(1, rig.UpdateRequest(1, fromURL("pkg", "a=1", serve(t, map[string]string{"/a": "the file"})+"/a")))
		c.Agent.Stop()

		swap(c.Agent) // the stored URL leads nowhere by now
		c.Start()
		wantSuccess(t, c.List(), "pkg: base=1")
		c.step("2027-03-26T22:00:00Z")
		wantSuccess(t, c.Final(rig.Update, 1), "pkg: base=1, a=1")
		want(t, "the file", c.plugin.File("file"), "the file")
	})
}
