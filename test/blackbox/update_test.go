package blackbox

import (
	"fmt"
	"strings"
	"testing"

	"sm-agent/test/rig"
)

func TestOrderOfCalls(t *testing.T) {
	d, _ := prepared(t)
	d.Agent.Plugin("other")
	d.Agent.Plugin("unnamed")
	d.Start()
	r := d.Update(1, rig.Modules("pkg", "install a=1", "remove base=1"), rig.Installs("other", "b"), rig.Installs("pkg", "c=latest"))
	wantSuccess(t, r, "other: b; pkg: a=1, c=latest")
	want(t, "statuses", d.Statuses(rig.Update, 1), "executing successful")
	wantCalls(t, d.Agent, "pkg prepare", "other prepare",
		"pkg update-list", "pkg install a --module-version 1", "pkg remove base --module-version 1",
		"other update-list", "other install b",
		"pkg update-list", "pkg install c --module-version latest",
		"pkg finalize", "other finalize")
}

func TestFailFast(t *testing.T) {
	d, plugin := prepared(t)
	d.Agent.Plugin("other")
	plugin.On("install", `[ "$name" != b ] || { echo no such thing >&2; exit 2; }`)
	d.Start()
	r := d.Update(1, rig.Installs("pkg", "a", "b", "c"), rig.Modules("other", "remove d"))
	wantFailure(t, r)
	want(t, "failures", r.Failures.String(), "pkg: install b (no such thing), install c (Skipped); other: remove d (Skipped)")
	want(t, "list", r.List.String(), "pkg: base=1, a")
	wantCalls(t, d.Agent, "pkg prepare", "other prepare", "pkg update-list", "pkg install a", "pkg install b", "pkg finalize", "other finalize")
}

func TestPrepareFails(t *testing.T) {
	d, _ := prepared(t)
	d.Agent.Plugin("other").On("prepare", "echo no index >&2; exit 2")
	d.Start()
	r := d.Update(1, rig.Installs("pkg", "a"), rig.Installs("other", "b"))
	wantFailure(t, r, "no index")
	wantText(t, "failures", r.Failures.String(), "pkg: install a (Skipped)", "other: install b (")
	want(t, "list", r.List.String(), "pkg: base=1")
	wantCalls(t, d.Agent, "pkg prepare", "other prepare", "pkg finalize")
}

func TestFinalizeFails(t *testing.T) {
	d, plugin := started(t)
	plugin.On("finalize", "echo cannot commit >&2; exit 2")
	r := d.Update(1, rig.Installs("pkg", "a"))
	wantFailure(t, r, "cannot commit")
	want(t, "list", r.List.String(), "pkg: base=1, a")
}

func TestListFailsAfterUpdate(t *testing.T) {
	d, plugin := started(t)
	plugin.On("install", `: >"$home/broken"`)
	plugin.On("list", `[ ! -e "$home/broken" ] || { echo half; echo database locked >&2; exit 2; }`)
	r := d.Update(1, rig.Installs("pkg", "a"))
	wantFailure(t, r, "database locked")
	want(t, "list", r.List.String(), "")
}

func TestUnknownTypeChangesNothing(t *testing.T) {
	d, plugin := started(t)
	wantFailure(t, d.Update(1, rig.Installs("pkg", "a"), rig.Installs("snap", "b")), "snap")
	want(t, "installed", plugin.Installed(), []string{"base=1"})
}

func TestEmptyUpdate(t *testing.T) {
	d, _ := started(t)
	wantSuccess(t, d.Ask(rig.Update, 1, `{"id":1,"updateList":[]}`), "pkg: base=1")
	wantCalls(t, d.Agent)
}

func TestWordsForRemove(t *testing.T) {
	d, plugin := prepared(t)
	plugin.SetInstalled("a", "b", "c")
	d.Start()
	r := d.Update(1, rig.Modules("pkg", "remove a", "uninstall b", "delete c"))
	wantJSON(t, r.Text, `{"id":1,"status":"successful","currentSoftwareList":[]}`)
	want(t, "calls of remove", d.Agent.CountCalls("pkg remove"), 3)
}

func TestIDIsEchoedExactly(t *testing.T) {
	d, _ := started(t)
	for _, id := range []string{`7`, `"7"`, `7.0`, `-1e3`, `18446744073709551617`, `"a\u001bb\"é"`} {
		wantSuccess(t, d.Ask(rig.List, id, `{"id":`+id+`}`), "pkg: base=1")
	}
}

func TestFileIsHandedOver(t *testing.T) {
	d, plugin := started(t)
	content := strings.Repeat("0123456789", 300_000)
	server := serve(t, map[string]string{"/a.bin": content})
	wantSuccess(t, d.Update(1, fromURL("pkg", "a=2", server+"/a.bin")), "pkg: base=1, a=2")
	want(t, "calls with a file", d.Agent.CountCalls("pkg install a --module-version 2 --file "+d.Agent.StateDir+"/downloads/"), 1)
	want(t, "the file", plugin.File("file"), content)
	rig.Until(t, "the download to go", func() bool { return len(rig.Files(d.Agent.StateDir+"/downloads")) == 0 })
}

func TestFailedDownloadChangesNothing(t *testing.T) {
	d, _ := started(t)
	r := d.Update(1, rig.Installs("pkg", "a"), fromURL("pkg", "b", serve(t, nil)+"/gone"))
	wantFailure(t, r)
	wantText(t, "failures", r.Failures.String(), "install a (Skipped)", "404")
	want(t, "list", r.List.String(), "pkg: base=1")
	wantCalls(t, d.Agent)
}

func TestDuplicates(t *testing.T) {
	d, plugin := started(t)
	gate := installing(d, plugin, 7, "a=1")
	d.Send(rig.Update, install(7, "a=1"))
	d.Send(rig.Update, install(7, "a=1"))
	gate.Open()
	first := d.Final(rig.Update, 7)
	wantSuccess(t, first, "pkg: base=1, a=1")

	want(t, "the repeat", d.Ask(rig.Update, 7, install(7, "a=1")).Text, first.Text)
	d.Agent.WaitForgotten()
	d.Agent.Kill()
	d.Start()
	d.Send(rig.Update, install(7, "a=1"))
	d.List()
	answers := d.Responses(rig.Update, 7)
	want(t, "the repeat after a restart", answers[len(answers)-1].Text, first.Text)
	want(t, "installs", d.Agent.CountCalls("pkg install"), 1)
}

func TestRepeatOfAFailureIsNotRunAgain(t *testing.T) {
	d, plugin := started(t)
	plugin.On("install", "echo refused >&2; exit 2")
	first := d.Ask(rig.Update, 7, install(7, "a=1"))
	wantFailure(t, first)
	want(t, "the repeat", d.Ask(rig.Update, 7, install(7, "a=1")).Text, first.Text)
	want(t, "installs", d.Agent.CountCalls("pkg install"), 1)
}

func TestSameIDWithOtherContentIsRun(t *testing.T) {
	d, _ := started(t)
	wantSuccess(t, d.Update(7, rig.Installs("pkg", "a=1")), "pkg: base=1, a=1")
	wantSuccess(t, d.Update(7, rig.Installs("pkg", "a=2")), "pkg: base=1, a=2")
}

func TestSecondUpdateIsIgnoredButListIsAnswered(t *testing.T) {
	d, plugin := started(t)
	gate := installing(d, plugin, 1, "a=1")
	d.Send(rig.List, `{"id":2}`)
	d.Send(rig.Update, install(31337, "b=1"))
	d.Agent.WaitLog("update 31337")
	gate.Open()
	wantSuccess(t, d.Final(rig.List, 2), "pkg: base=1, a=1")
	d.List()
	want(t, "statuses of the ignored update", d.Statuses(rig.Update, 31337), "")

	// The mapper sends it again later, and it must not then pass for a repeat.
	wantSuccess(t, d.Update(31337, rig.Installs("pkg", "b=1")), "pkg: base=1, a=1, b=1")
}

func TestQueuedUpdatesRunInOrder(t *testing.T) {
	d, plugin := prepared(t)
	d.Agent.Set("on-busy", "queue")
	d.Start()
	gate := installing(d, plugin, 0, "a=0")
	// There are more than the 20 that mosquitto sends without an acknowledgement.
	const queued = 25
	for id := 1; id <= queued; id++ {
		d.Send(rig.Update, install(id, fmt.Sprint("a=", id)))
	}
	rig.Until(t, "all to be recorded", func() bool { return len(d.Agent.Records()) == queued+1 })
	gate.Open()
	for id := 0; id <= queued; id++ {
		wantSuccess(t, d.Final(rig.Update, id), fmt.Sprint("pkg: base=1, a=", id))
	}
	want(t, "the last to run", plugin.Installed(), []string{"base=1", fmt.Sprint("a=", queued)})
}

func TestUpdateRightAfterAFinalStatusIsNeverIgnored(t *testing.T) {
	d, _ := started(t)
	for id := range 20 {
		wantSuccess(t, d.Update(id, rig.Installs("pkg", fmt.Sprint("a=", id))), fmt.Sprint("pkg: base=1, a=", id))
	}
}
