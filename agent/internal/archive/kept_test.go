package archive

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"sm-agent/internal/tartest"
	"sm-agent/plugins"
	"sm-agent/proto"
)

func newKeepingRig(t *testing.T) *rig {
	r := newRig(t)
	r.settings.KeepPrevious = true
	return r
}

func (r *rig) goBack(version string) error {
	return r.apply(plugins.Change{Action: proto.Install, Name: "app", Version: version})
}

// wantEntries checks what an application's directory holds, in the notation of create.
func (r *rig) wantEntries(name, want string) {
	r.t.Helper()
	entries, _ := os.ReadDir(r.dir + "/" + name) // it may be gone
	var got []string
	for _, entry := range entries {
		if target, err := os.Readlink(r.dir + "/" + name + "/" + entry.Name()); err == nil {
			got = append(got, entry.Name()+">"+target)
		} else {
			got = append(got, entry.Name())
		}
	}
	r.want("entries of "+name, strings.Join(got, " "), want)
}

func TestOnePreviousVersionIsKept(t *testing.T) {
	r := newKeepingRig(t)
	for _, step := range [][2]string{
		{"1", "1 current>1"},
		{"2", ".sm-kept>1 1 2 current>2"},
		{"2", ".sm-kept>1 1 2@2 current>2@2"},
		{"3", ".sm-kept>2@2 2@2 3 current>3"},
		{"2", ".sm-kept>3 2 3 current>2"},
		{"3", ".sm-kept>2 2 3@2 current>3@2"},
	} {
		must(t, r.install("app", step[0], step[0]))
		r.wantEntries("app", step[1])
		r.wantCalls("install app=" + step[0])
	}
	r.wantError(r.goBack("1"), "needs a url", `the version that is kept is "2"`)
	r.wantError(r.remove("app", "2"), `version "3" is installed`)
	must(t, r.goBack("2"))
	r.wantEntries("app", ".sm-kept>3@2 2 3@2 current>2")
	r.want("list", r.list(), "app=2")
	must(t, errors.Join(r.goBack("3"), r.goBack("3"), r.remove("app", "3")))
	r.wantCalls("install app=2", "install app=3", "remove app=3")
	r.wantNothing()
}

func TestAFailedInstallLeavesTheKeptVersion(t *testing.T) {
	r := newKeepingRig(t)
	r.create("app/1", "app/2", "app/current>2", "app/.sm-kept>1")
	before := tartest.Describe(t, r.dir)
	r.failHealth()
	r.wantError(r.install("app", "3", "x"), `switched back to version "2"`)
	r.wantError(r.goBack("1"), `switched back to version "2"`)
	r.want("files", tartest.Describe(t, r.dir), before)
	r.wantCalls("install app=3", "restore app=2", "install app=1", "restore app=2")

	r.settings.KeepPrevious = false
	must(t, r.Recover(t.Context()))
	r.wantOnly("2", "2")
}

func TestRecoverWithAKeptVersion(t *testing.T) {
	const idle = ".sm-kept>1 1 2 current>2"
	for name, c := range map[string]struct{ things, stays, calls string }{
		"at rest":                   {idle, idle, ""},
		"recording":                 {idle + " .sm-previous>2", idle, ""},
		"on trial":                  {".sm-kept>1 .sm-previous>2 .sm-trial>3 1 2 3 current>3", idle, "restore app=2"},
		"committed":                 {".sm-kept>0 .sm-previous>1 0 1 2 current>2", idle, ""},
		"deleting the oldest":       {".sm-kept>0 .sm-previous>1 .sm-work 1 2 current>2", idle, ""},
		"going back, on trial":      {".sm-kept>1 .sm-previous>2 .sm-trial>1 1 2 current>1", idle, "restore app=2"},
		"gone back":                 {".sm-kept>2 .sm-previous>1 1 2 current>2", idle, ""},
		"giving up":                 {".sm-kept>1 .sm-work 2 current>2", "2 current>2", ""},
		"removing":                  {".sm-kept>1 .sm-previous>2 1 2", "", "remove app=2"},
		"first release has removed": {".sm-kept>1 1", "", ""},
		"first release has cleaned": {".sm-kept>2 2 current>2", "2 current>2", ""},
	} {
		t.Run(name, func(t *testing.T) {
			r := newKeepingRig(t)
			for thing := range strings.FieldsSeq(c.things) {
				r.create("app/" + thing)
			}
			listed := r.list()
			must(t, r.Recover(t.Context()))
			r.wantEntries("app", c.stays)
			r.want("list before the recovery", listed, r.list())
			r.wantCalls(c.calls)
		})
	}
}

func TestFreeSpaceTakesTheOldestAndNoMoreThanItNeeds(t *testing.T) {
	r := newKeepingRig(t)
	const whole = ".sm-kept>1 1 2 current>2"
	for age, name := range []string{"a", "b", "busy"} {
		r.create(name+"/1", name+"/2", name+"/current>2", name+"/.sm-kept>1")
		must(t, exec.Command("touch", "-h", "-d", fmt.Sprint(2020-age, "-01-01"), r.dir+"/"+name+"/.sm-kept").Run())
	}
	r.setChanging("busy")
	if freed := r.FreeSpace(r.home, 1<<30) + r.FreeSpace("/proc", 1); freed != 0 {
		t.Errorf("%d bytes were given up in vain", freed)
	}
	if r.FreeSpace(r.home, 1) == 0 {
		t.Error("nothing was freed")
	}
	r.wantEntries("a", whole)
	r.wantEntries("b", "2 current>2")
	r.wantEntries("busy", whole)
}

func TestAHookThatHangsInARecoveryDoesNotBlockTheApplication(t *testing.T) {
	r := newKeepingRig(t)
	r.create("app/1", "app/2", "app/current>2", "app/.sm-previous>1", "app/.sm-trial>2")
	r.onActivate(`test "$SM_APP_ACTION" != restore || exec sleep 600`)
	r.grace = 0
	expired, cancel := context.WithCancel(t.Context())
	cancel()
	j := r.startJob(r.app("app"), call.Log)
	r.wantError(j.recoverChange(expired, true), "no more time")
	r.wantEntries("app", ".sm-trial>2 1 2 current>1")
	must(t, j.recoverChange(expired, false))
	must(t, r.install("app", "3", "x"))
	r.wantEntries("app", ".sm-kept>1 1 3 current>3")
}
