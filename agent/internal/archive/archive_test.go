package archive

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"sm-agent/internal/tartest"
	"sm-agent/plugins"
	"sm-agent/proto"
)

func TestInstallUpgradeRepairRemove(t *testing.T) {
	r := newRig(t)
	r.want("list without a directory", r.list(), "")
	for _, step := range [][3]string{{"1", "first", "1"}, {"2", "second", "2"}, {"2", "fixed", "2@2"}, {"2", "again", "2"}} {
		must(t, r.install("app", step[0], step[1]))
		r.wantOnly(step[2], step[1])
		r.wantCalls("install app=" + step[0])
	}
	r.wantError(r.remove("app", "1"), `version "2" is installed, not "1"`)
	r.wantOnly("2", "again")
	for _, version := range []string{"2", "", "latest"} {
		must(t, r.install("app", "2", "x"))
		must(t, r.remove("app", version))
		must(t, r.remove("app", version))
		r.wantNothing()
		r.wantCalls("install app=2", "remove app=2")
	}
}

func TestOddNamesAndVersions(t *testing.T) {
	r := newRig(t)
	words := []string{"current", "latest", "lost+found", "@scope/pkg", "1:2.0~rc+1", "%", "%25", "a%2Fb", "1@2", ".sm-work", ".sm-trial", "a b;$(c)", "größe", strings.Repeat("n", 240)}
	for _, word := range words {
		for _, version := range []string{"", word, word} {
			must(t, r.install(word, version, "x"))
			r.want("list", r.list(), word+"="+version)
			r.wantCalls("install " + word + "=" + version)
		}
		must(t, r.remove(word, word))
		r.wantCalls("remove " + word + "=" + word)
		r.wantNothing()
	}
	long := strings.Repeat("a:", 200)
	r.wantError(r.install(long, "1", "x"), "the name", "limit of 240 bytes")
	r.wantError(r.install("app", long, "x"), "the version", "limit of 240 bytes")
	must(t, r.remove(long, ""))
	r.wantNothing()
}

func TestInstallWithoutAFile(t *testing.T) {
	r := newRig(t)
	bare := func(version string) error {
		return r.apply(plugins.Change{Action: proto.Install, Name: "app", Version: version})
	}
	r.wantError(bare(""), "needs a url")
	r.create("app/1", "app/current>1")
	must(t, errors.Join(bare(""), bare("1")))
	r.wantError(bare("latest"), "needs a url")
	r.wantCalls()
}

func TestBadArchiveChangesNothing(t *testing.T) {
	r := newRig(t)
	c := r.change("app", "2", "")
	// This fault shows only while writing.
	must(t, os.WriteFile(c.File, tartest.TarGz(t, tartest.File("a", 0o644, ""), tartest.File("a/b", 0o644, "")), 0o600))
	r.wantError(r.apply(c), `entry "a/b"`)
	r.wantNothing()
	r.create("app/1", "app/current>1")
	r.wantError(r.apply(c), `entry "a/b"`)
	r.settings.MaxSize = 3
	r.wantError(r.install("app", "2", "four"), "archive-max-size")
	r.wantOnly("1", "1")
	r.wantCalls()
}

func TestHealthIsRetriedInTheNewVersion(t *testing.T) {
	r := newRig(t)
	r.settings.Health = shell(`test "$SM_APP_DIR" -ef . && test ../current -ef . && printf . >>content && grep -qF ... content`)
	must(t, r.install("app", "1", ""))
	r.wantOnly("1", "...")
}

func TestFailedHealthSwitchesBack(t *testing.T) {
	r := newRig(t)
	r.failHealth()
	r.wantError(r.install("app", "1", "x"), "archive-health-timeout", "nothing is left installed")
	r.wantNothing()
	r.wantCalls("install app=1", "remove app=1")
	r.create("app/1", "app/current>1")
	r.onActivate("test ../current -ef .")
	for _, version := range []string{"2", "1"} {
		err := r.install("app", version, "x")
		if r.wantError(err, `switched back to version "1"`); strings.Contains(fmt.Sprint(err), "also") {
			t.Errorf("going back failed: %v", err)
		}
		r.wantOnly("1", "1")
		r.wantCalls("install app="+version, "restore app=1")
	}
	r.settings.Health = []string{"sleep", "60"}
	r.wantError(r.install("app", "2", "x"), "the command did not end")
}

func TestFailedActivation(t *testing.T) {
	r := newRig(t)
	r.create("app/1", "app/current>1")
	r.onActivate(`echo "no $SM_APP_VERSION" >&2; exit 1`)
	r.wantError(r.install("app", "2", "x"), `failed to install it: no 2; switched back to version "1"; also, archive-activate failed to restore it: no 1`)
	r.wantOnly("1", "1")
	r.wantError(r.remove("app", ""), "no longer installed, but archive-activate failed to remove it: no 1")
	r.wantNothing()
}

// startTrial returns once version 2 is in a health check that does not end.
func (r *rig) startTrial() (stop func() error) {
	r.create("app/1", "app/current>1")
	r.settings.Health = shell(`: >"` + r.home + `/checking"; exec sleep 60`)
	ctx, cancel := context.WithCancelCause(r.t.Context())
	c, done := r.change("app", "2", "x"), make(chan error, 1)
	go func() { done <- r.Apply(ctx, call, c) }()
	for ; len(done) == 0; time.Sleep(5 * time.Millisecond) {
		if _, err := os.Stat(r.home + "/checking"); err == nil {
			break
		}
	}
	return func() error {
		cancel(errors.New("plugin-timeout"))
		return <-done
	}
}

func TestTrialThatOutlastsItsCall(t *testing.T) {
	r := newRig(t)
	stop := r.startTrial()
	r.want("list during the trial", r.list(), "app=1")
	r.wantError(stop(), "plugin-timeout", `switched back to version "1"`)
	r.wantOnly("1", "1")
	r.wantCalls("install app=2", "restore app=1")
}

func TestListDuringChanges(t *testing.T) {
	r := newRig(t)
	r.create("app/1", "app/current>1")
	reader := &rig{Plugin: New(r.settings), t: t}
	ctx, stop := context.WithCancel(t.Context())
	var reading sync.WaitGroup
	defer reading.Wait()
	defer stop()
	reading.Go(func() {
		for ctx.Err() == nil && !t.Failed() {
			reader.want("list", reader.list(), "app=1")
		}
	})
	r.settings.Activate = shell(`test "$SM_APP_VERSION" = 1`)
	for range 20 {
		must(t, r.install("app", "1", "repaired"))
		r.wantError(r.install("app", "2", "bad"), "switched back")
	}
}

func TestRecover(t *testing.T) {
	const previous, trial, next = ".sm-previous>1 ", ".sm-trial>2 ", ".sm-next>2 "
	for name, c := range map[string]struct{ things, stays, calls string }{
		"at rest":            {"1 current>1", "1", ""},
		"unpacking":          {"1 current>1 .sm-work", "1", ""},
		"recording":          {previous + "1 current>1 .sm-work", "1", ""},
		"recorded":           {previous + trial + next + "1 current>1 .sm-work", "1", ""},
		"about to switch":    {previous + trial + next + "1 2 current>1", "1", "restore app=1"},
		"on trial":           {previous + trial + "1 2 current>2", "1", "restore app=1"},
		"gone back":          {trial + "1 2 current>1", "1", "restore app=1"},
		"deleting the loser": {trial + "1 .sm-work current>1", "1", ""},
		"proven":             {previous + "1 2 current>2", "2", ""},
		"first unpacking":    {".sm-work", "", ""},
		"first on trial":     {trial + "2 current>2", "", "remove app=2"},
		"removing":           {previous + "1", "", "remove app=1"},
		"nearly removed":     {previous + ".sm-work", "", ""},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			r.onActivate("exit 1") // which must not hold up a recovery
			for thing := range strings.FieldsSeq(c.things) {
				r.create("app/" + thing)
			}
			files, listed := tartest.Describe(t, r.dir), r.list()
			r.want("files after a list", tartest.Describe(t, r.dir), files)
			must(t, r.Recover(t.Context()))
			must(t, r.Prepare(t.Context(), call))
			r.want("list before the recovery", listed, r.list())
			if r.wantCalls(c.calls); c.stays == "" {
				r.wantNothing()
			} else {
				r.wantOnly(c.stays, c.stays)
			}
		})
	}
}

func TestWhatOthersPutThereStays(t *testing.T) {
	r := newRig(t)
	r.create("app/data", "app/2", "lost+found", "other/1", "plain/current", "away/current>../other/1")
	must(t, os.WriteFile(r.dir+"/README", nil, 0o644))
	before := tartest.Describe(t, r.dir)
	r.create("app/1", "app/current>"+r.dir+"/app/1/")
	must(t, r.Recover(t.Context()))
	r.want("list", r.list(), "app=1")
	must(t, r.install("app", "2", "x"))
	must(t, r.install("app", "data", "x"))
	r.want("list", r.list(), "app=data")
	must(t, r.remove("app", ""))
	r.wantError(r.install("plain", "1", "x"), "left alone")
	r.wantError(r.remove("away", ""), "left alone")
	r.wantError(r.install("README", "1", "x"), "not a directory")
	r.want("files", tartest.Describe(t, r.dir), before)
}

func TestLostVersionIsNotListedAndCanBeInstalled(t *testing.T) {
	r := newRig(t)
	r.create("app/current>1")
	r.want("list", r.list(), "")
	must(t, r.install("app", "1", "x"))
	r.wantOnly("1@2", "x")
}
