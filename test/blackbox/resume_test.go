package blackbox

import (
	"testing"

	"sm-agent/test/rig"
)

// dieAt is plugin code that takes the agent down with it, as a power cut would.
func dieAt(condition string) string {
	return `if ` + condition + `; then kill -KILL "$PPID"; exit 2; fi`
}

func TestInterruptedUpdateResumes(t *testing.T) {
	d, plugin := prepared(t)
	d.Agent.Set("on-interrupt", "resume")
	other := d.Agent.Plugin("other")
	plugin.On("install", dieAt(`[ "$name" = b ] && mkdir "$home/once" 2>/dev/null`))
	d.Start()
	url := serve(t, map[string]string{"/c": "content"})
	d.Send(rig.Update, rig.UpdateRequest(1, rig.Installs("other", "x=1"), rig.Installs("pkg", "a=1", "b=1"), fromURL("pkg", "c=1", url+"/c")))
	d.Agent.Wait()

	// It was begun inside its window, and is finished outside it.
	d.Agent.Set("mode", "manual")
	d.Start()
	wantSuccess(t, d.Final(rig.Update, 1), "other: x=1; pkg: base=1, a=1, b=1, c=1")
	want(t, "installs", []int{d.Agent.CountCalls("other install"), d.Agent.CountCalls("pkg install a"), d.Agent.CountCalls("pkg install b")}, []int{1, 1, 2})
	want(t, "what was prepared before the cut is finalized", d.Agent.CountCalls("other finalize"), 1)
	want(t, "installed", other.Installed(), []string{"x=1"})
	want(t, "the file", plugin.File("file"), "content")
}

func TestResumingIsBounded(t *testing.T) {
	d, plugin := prepared(t)
	d.Agent.Set("on-interrupt", "resume")
	d.Agent.Set("resume-limit", "2")
	plugin.On("install", dieAt(`[ "$name" = fatal ]`))
	d.Start()
	d.Send(rig.Update, install(1, "a=1", "fatal=1"))
	for range 3 {
		d.Agent.Wait()
		d.Agent.Start()
	}
	r := d.Final(rig.Update, 1)
	wantFailure(t, r, "interrupted", "resume-limit")
	want(t, "list", r.List.String(), "pkg: base=1, a=1")
	want(t, "tries", d.Agent.CountCalls("pkg install fatal"), 3)
	wantWorking(t, d)
}

func TestHoldIsToldOfAnUpdateThatWillResume(t *testing.T) {
	d, plugin := prepared(t)
	d.Agent.Set("on-interrupt", "resume")
	plugin.On("install", dieAt(`mkdir "$home/once" 2>/dev/null`))
	d.Start()
	d.Send(rig.Update, install(1, "a=1"))
	d.Agent.Wait()

	gate := plugin.Hold("list") // the engine is still finding its plugins
	d.Agent.Serve()
	wantAnswer(t, d.Agent, "PUT holds/pump", "", 200, `"installing":true`)
	gate.Open()
	wantSuccess(t, d.Final(rig.Update, 1), "pkg: base=1, a=1")
}
