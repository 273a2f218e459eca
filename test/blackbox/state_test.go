package blackbox

import (
	"encoding/json"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"sm-agent/test/rig"
)

func TestDamagedStateIsSetAside(t *testing.T) {
	t.Parallel()
	file := func(content string) func(*testing.T, string) {
		return func(t *testing.T, path string) { rig.WriteFile(t, path, content, 0o600) }
	}
	folder := func(t *testing.T, path string) { rig.WriteFile(t, path+"/inside", "x", 0o600) }
	for name, c := range map[string]struct {
		path string
		make func(*testing.T, string)
	}{
		"empty record":       {"operations/000005.op", file("")},
		"zeroed record":      {"operations/000005.op", file(strings.Repeat("\x00", 4096))},
		"cut record":         {"operations/000005.op", file("sm-agent-state 1\n{\"kind\":\"upd")},
		"later format":       {"operations/000005.op", file("sm-agent-state 99\nwho knows\n")},
		"folder for record":  {"operations/000005.op", folder},
		"file for folder":    {"operations", file("x")},
		"file for logs":      {"logs", file("x")},
		"file for recent":    {"recent", file("x")},
		"folder for reserve": {"reserve", folder},
		"stray file":         {"operations/notes.txt", file("x")},
		"pipe for record": {"operations/000005.op", func(t *testing.T, path string) {
			rig.Check(t, os.MkdirAll(filepath.Dir(path), 0o700))
			rig.Check(t, syscall.Mkfifo(path, 0o600))
		}},
	} {
		t.Run(name, func(t *testing.T) {
			d, _ := prepared(t)
			c.make(t, d.Agent.StateDir+"/"+c.path)
			d.Start()
			wantWorking(t, d)
			wantText(t, "the log", d.Agent.Log(), c.path, "set-aside")
			kept, err := os.ReadDir(d.Agent.StateDir + "/set-aside")
			rig.Check(t, err)
			want(t, "things set aside", len(kept), 1)
		})
	}
}

func TestLeftoversAreRemoved(t *testing.T) {
	d, _ := prepared(t)
	for _, name := range []string{"operations/1.op.tmp", "downloads/partial"} {
		rig.WriteFile(t, d.Agent.StateDir+"/"+name, "left over", 0o600)
	}
	d.Start()
	wantWorking(t, d)
	for name := range rig.Files(d.Agent.StateDir) {
		wantNoText(t, name, rig.ReadFile(t, d.Agent.StateDir+"/"+name), "left over")
	}
}

func TestFileInPlaceOfTheStateDirectory(t *testing.T) {
	d, _ := prepared(t)
	rig.WriteFile(t, d.Agent.StateDir, "mine", 0o600)
	outcome := d.Agent.Run("run")
	want(t, "refused", outcome.Code > 0, true)
	wantText(t, "the error", outcome.Stderr, d.Agent.StateDir)
	want(t, "the file", rig.ReadFile(t, d.Agent.StateDir), "mine")
}

// An older agent wrote fewer fields, and a newer one, before a rollback, more.
func TestRecordFromAnotherVersion(t *testing.T) {
	d, plugin := started(t)
	installing(d, plugin, 7, "a=1")
	d.Agent.Kill()
	header, text, _ := strings.Cut(rig.ReadFile(t, d.Agent.Records()[0]), "\n")
	want(t, "format", header, "sm-agent-state 1")
	var record map[string]json.RawMessage
	rig.Check(t, json.Unmarshal([]byte(text), &record))

	try := func(name string, change func(map[string]json.RawMessage)) {
		t.Run(name, func(t *testing.T) {
			d, _ := prepared(t)
			changed := maps.Clone(record)
			change(changed)
			text, err := json.Marshal(changed)
			rig.Check(t, err)
			rig.WriteFile(t, d.Agent.StateDir+"/operations/000001.op", header+"\n"+string(text)+"\n", 0o600)
			d.Start()
			d.List()
			if statuses := d.Statuses(rig.Update, 7); !strings.HasSuffix(statuses, "failed") && !strings.HasSuffix(statuses, "successful") {
				t.Errorf("statuses %q from the record %s", statuses, text)
			}
			wantWorking(t, d)
		})
	}
	try("unknown field", func(r map[string]json.RawMessage) { r["later"] = json.RawMessage(`{"a":[1]}`) })
	for field := range record {
		// Without these there is no one to answer.
		if !slices.Contains([]string{"id", "kind", "front"}, field) {
			try("no "+field, func(r map[string]json.RawMessage) { delete(r, field) })
		}
	}
}

func TestOneCopyAtATime(t *testing.T) {
	d, _ := started(t)
	for _, args := range [][]string{{"run"}, {"install", "a", "--socket", "none"}} {
		second := d.Agent.Run(args...)
		want(t, "refused", second.Code > 0, true)
		wantText(t, "the error", second.Stderr, d.Agent.StateDir)
	}
	wantCalls(t, d.Agent)
	wantWorking(t, d)
}

func TestIdleAgentWritesNothing(t *testing.T) {
	d, _ := prepared(t)
	d.Agent.Set("broker-keepalive", "2s")
	notify := d.Agent.Notify(400 * time.Millisecond)
	link := d.Proxy()
	d.Start()
	wantWorking(t, d)
	d.Agent.WaitForgotten()
	d.Agent.Status() // which is answered once the last result is dealt with
	rig.Until(t, "the history to be written", func() bool {
		return strings.Contains(rig.ReadFile(t, d.Agent.StateDir+"/events/history"), "operation.successful")
	})

	changes := rig.Watch(t, d.Agent.StateDir)
	link.Cut()
	link.Restore()
	d.WaitUp()
	pings := len(notify.Notices("WATCHDOG=1"))
	rig.Until(t, "some idle time", func() bool {
		return strings.Contains(d.Broker.Log(), "Received PINGREQ") && len(notify.Notices("WATCHDOG=1")) > pings+10
	})
	want(t, "changes while idle", changes(), nil)
	d.Update(1, rig.Installs("pkg", "a"))
	want(t, "an update is seen to write", len(changes()) > 0, true)
}

func TestStateOnAFullDisk(t *testing.T) {
	d, _ := prepared(t)
	disk := rig.NewDisk(t, 1<<20)
	d.Agent.Set("state-dir", disk.Path+"/state")
	start(d)
	disk.Fill()
	wantFailure(t, d.Update(1, rig.Installs("pkg", "a=1")), "space")
	wantCalls(t, d.Agent)
	wantSuccess(t, d.List(), "pkg: base=1")

	d.Agent.Stop()
	d.Start()
	disk.Free()
	wantSuccess(t, d.Update(1, rig.Installs("pkg", "a=1")), "pkg: base=1, a=1")
}

func TestDiskFillsDuringAnInstall(t *testing.T) {
	d, plugin := prepared(t)
	disk := rig.NewDisk(t, 1<<20)
	d.Agent.Set("state-dir", disk.Path+"/state")
	d.Start()
	gate := installing(d, plugin, 1, "a=1")
	disk.Fill()
	gate.Open()
	wantSuccess(t, d.Final(rig.Update, 1), "pkg: base=1, a=1")

	// A record that stayed behind would turn the success into a failure.
	d.Agent.WaitForgotten()
	disk.Free()
	wantWorking(t, d)
}

func TestDownloadLargerThanTheDisk(t *testing.T) {
	d, _ := prepared(t)
	d.Agent.Set("state-dir", rig.NewDisk(t, 1<<20).Path+"/state")
	d.Start()
	r := d.Update(1, fromURL("pkg", "a", serve(t, map[string]string{"/a": strings.Repeat("x", 2<<20)})+"/a"))
	wantFailure(t, r, "space")
	wantCalls(t, d.Agent)
	wantWorking(t, d)
	want(t, "partial files", len(rig.Files(d.Agent.StateDir+"/downloads")), 0)
}

func TestDiskUseIsBounded(t *testing.T) {
	d, plugin := started(t)
	plugin.On("update-list", `read -r _ name _; echo "said about $name."; [ "$name" != loud ] || head -c 100000000 /dev/zero; exit 0`)
	update := func(id int, name string) { wantSuccess(t, d.Update(id, rig.Installs("pkg", name)), "pkg: base=1") }
	usage := func() (files int, bytes int64) {
		d.Agent.WaitForgotten()
		for _, info := range rig.Files(d.Agent.StateDir) {
			files, bytes = files+1, bytes+info.Size()
		}
		return files, bytes
	}

	for id := range 150 {
		update(id, "quiet")
	}
	filesBefore, _ := usage()
	// These were written while the clock was wrong.
	nextYear := time.Now().AddDate(1, 0, 0)
	for name := range rig.Files(d.Agent.StateDir + "/logs") {
		rig.Check(t, os.Chtimes(d.Agent.StateDir+"/logs/"+name, nextYear, nextYear))
	}
	for id := 150; id < 198; id++ {
		update(id, "quiet")
	}
	update(198, "loud")
	update(199, "newest")

	if files, bytes := usage(); files > filesBefore+2 || bytes > 4<<20 {
		t.Errorf("%d files after 150 operations; %d files and %d bytes after 200", filesBefore, files, bytes)
	}
	var logs strings.Builder
	for name := range rig.Files(d.Agent.StateDir + "/logs") {
		logs.WriteString(rig.ReadFile(t, d.Agent.StateDir+"/logs/"+name))
	}
	want(t, "the newest log is kept", strings.Contains(logs.String(), "said about newest."), true)
}
