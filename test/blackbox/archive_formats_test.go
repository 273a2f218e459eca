package blackbox

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"sm-agent/test/rig"
)

// publishedArchives returns version 1.6 of an application, as the real tools pack it, by the file's name.
func publishedArchives(t *testing.T) map[string]string {
	dir, files := rig.Dir(t), map[string]string{}
	rig.WriteFile(t, dir+"/jq-1.6/bin/jq", "jq", 0o755)
	rig.Check(t, os.Symlink("/usr/bin/python3", dir+"/jq-1.6/bin/python"))
	for _, ending := range []string{".tar.xz", ".tar.bz2", ".tar.zst", ".zip"} {
		command := `tar -caf "$2" jq-1.6`
		if ending == ".zip" {
			command = `zip -qry "$2" jq-1.6`
		}
		rig.Must(t, "sh", "-ec", `cd "$1"; `+command, "sh", dir, "jq"+ending)
		files["/jq"+ending] = rig.ReadFile(t, dir+"/jq"+ending)
	}
	return files
}

func TestArchiveInEachPublishedFormat(t *testing.T) {
	d, _ := prepared(t)
	files, apps := publishedArchives(t), d.Agent.Dir+"/apps"
	url := serve(t, files)
	d.Agent.Set("archive-dir", apps)
	d.Agent.Set("archive-strip-top", "other, jq")
	d.Start()
	id := 0
	for name := range files {
		id++
		wantSuccess(t, d.Update(id, fromURL("archive", fmt.Sprint("jq=", id), url+name)), fmt.Sprint("archive: jq=", id, "; pkg: base=1"))
		want(t, "the program from "+name, rig.ReadFile(t, apps+"/jq/current/bin/jq"), "jq")
		target, _ := os.Readlink(apps + "/jq/current/bin/python")
		want(t, "the link from "+name, target, "/usr/bin/python3")
	}
	want(t, "status", d.Update(10, fromURL("archive", "whole=1", url+"/jq.zip")).Status, "successful")
	want(t, "the program that is not stripped", rig.ReadFile(t, apps+"/whole/current/jq-1.6/bin/jq"), "jq")

	// An executable plugin tells a format by the file's ending.
	for name := range files {
		id += 100
		want(t, "status", d.Update(id, fromURL("pkg", "jq=1", url+name+"?token=1")).Status, "successful")
		wantText(t, "the plugin's calls", strings.Join(d.Agent.Calls(), "\n")+"\n", name+"\n")
	}
	d.Agent.Stop()
	wantExit(t, d.Agent.Run("install", "--type", "archive", "jq=9", "--url", url+"/jq.zip", "--archive-links", "inside"), 1, "archive-links")
}

func TestArchiveWhoseToolIsMissing(t *testing.T) {
	t.Parallel()
	agent := rig.NewAgent(t)
	agent.Set("archive-dir", agent.Dir+"/apps")
	url := serve(t, publishedArchives(t))
	wantNoText(t, "doctor", agent.Run("doctor").Stdout, "archive formats")
	agent.Env = []string{"PATH=" + rig.Dir(t)}
	wantText(t, "doctor", agent.Run("doctor").Stdout, "warning  archive formats: a .tar.xz needs the program xz", "a .tar.zst needs the program zstd")
	wantExit(t, agent.Run("install", "jq=1", "--url", url+"/jq.tar.zst"), 1, "needs the program zstd")
	wantExit(t, agent.Run("install", "jq=1", "--url", url+"/jq.tar.bz2"), 0)
}

func TestArchiveApplicationsWithTheirOwnHooks(t *testing.T) {
	d := newAppDevice(t)
	hooks := d.Agent.Dir + "/hooks"
	d.Agent.Set("archive-hooks-dir", hooks)
	for name, script := range map[string]string{"web/activate": "", "web/health": "grep -q ill bin/run", "app/health": "grep -q 1 bin/run"} {
		rig.WriteFile(t, hooks+"/"+name, "#!/bin/sh\necho "+name+` >>"$HOME/calls"`+"\n"+script, 0o755)
	}
	d.Start()
	wantSuccess(t, d.Update(1, d.app("1"), fromURL("archive", "web=ill", d.url+"/ill")), "archive: app=1, web=ill")
	wantCalls(t, d.Agent, "install 1", "app/health", "web/activate", "web/health")
	rig.Check(t, os.Chmod(hooks+"/app/health", 0o644))
	wantFailure(t, d.Update(2, d.app("2")), "app/health is not an executable file")
	wantText(t, "doctor", d.Agent.Run("doctor").Stdout, "warning  archive-hooks-dir: "+hooks+"/app/health is not an executable file")
}
