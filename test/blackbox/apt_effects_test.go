package blackbox

import (
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"sm-agent/internal/debtest"
	"sm-agent/test/rig"
)

var plant = []debtest.Package{
	{Name: "controller", Version: "1", Depends: "libcore (= 1.0)"},
	{Name: "libcore", Version: "1.0"},
	{Name: "libcore", Version: "1.1"},
	{Name: "edge_mapper", Version: "2.0-0"},
}

func TestAptSaysWhatElseItChanged(t *testing.T) {
	t.Parallel()
	d := rig.NewDevice(t)
	d.Agent.UseApt(plant...)
	d.Start()
	both := rig.Installs("apt", "controller", "libcore=1.0")
	wantNoText(t, "the result", d.Update(1, both).Text, "otherChanges")
	r := d.Update(2, rig.Installs("apt", "libcore=1.1"))
	wantFailure(t, r, "would remove controller")
	want(t, "list", r.List.String(), "apt: controller=1, libcore=1.0")

	const gone = `"otherChanges":[{"type":"apt","modules":[{"name":"controller","version":"1","action":"remove"}]}]`
	allowed := scheduled(3, `"allowRemovals":true`, rig.Installs("apt", "libcore=1.1"))
	for range 2 { // a repeat is told the same
		d.Forget()
		r = d.Ask(rig.Update, 3, allowed)
		wantSuccess(t, r, "apt: libcore=1.1")
		wantText(t, "the result", r.Text, gone)
	}
	r = d.Update(4, both, rig.Modules("apt", "remove libcore"))
	wantFailure(t, r, "install controller: a later step")

	wantSuccess(t, d.Update(5, both), "apt: controller=1, libcore=1.0")
	wantExit(t, d.Agent.Run("remove", "libcore"), 0, "Also removed (apt): controller 1")
}

func TestAptSyncComparesAsDpkgDoes(t *testing.T) {
	t.Parallel()
	d := rig.NewDevice(t)
	d.Agent.UseApt(plant...)
	d.Start()
	goal := rig.Modules("apt", "Edge_Mapper:all=0:2.0")
	wantSuccess(t, sync(d, 1, `"prune":true,`, goal), "apt: edge_mapper=2.0-0")
	want(t, "plan", sync(d, 2, `"prune":true,"dryRun":true,`, goal).Plan.String(), "")
}

func TestAptFetchesBeforeTheWindow(t *testing.T) {
	t.Parallel()
	c := clocked{Device: rig.NewDevice(t), t: t} // but with the real clock
	c.Agent.Set("install-window", time.Now().Add(72*time.Hour).Format("Mon")+" 01:00-02:00")
	root := c.Agent.UseApt(plant[:2]...)
	var stall atomic.Bool
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if filepath.Ext(r.URL.Path) == ".deb" && stall.CompareAndSwap(false, true) {
			<-r.Context().Done()
		}
		http.FileServer(http.Dir(filepath.Dir(root)+"/repository")).ServeHTTP(w, r)
	}))
	defer server.Close()
	rig.WriteFile(t, root+"/etc/apt/sources.list", "deb [trusted=yes] "+server.URL+" ./\n", 0o644)
	c.Start()
	c.Send(rig.Update, rig.UpdateRequest(1, rig.Installs("apt", "controller")))
	rig.Until(t, "the download", stall.Load)
	wantSuccess(t, c.List(), "") // a list does not wait for it
	c.Agent.WaitLog("update 1 from tedge: waiting")
	c.wait(2, rig.UpdateRequest(2, rig.Installs("apt", "libcore")))
	wantExit(t, c.Agent.Run("cancel", "3"), 0) // the list was the second operation
	wantFailure(t, c.Final(rig.Update, 2))
	server.Close()

	c.Agent.Kill()
	c.Agent.Set("install-window", "")
	c.Start()
	r := c.Final(rig.Update, 1)
	wantSuccess(t, r, "apt: controller=1, libcore=1.0")
	wantText(t, "the result", r.Text, `"notes":["Old package lists were used`, `{"name":"libcore","version":"1.0","action":"install"}`)
	left, _ := filepath.Glob(root + "/var/cache/apt/archives/sm-agent*") // the pattern is valid
	want(t, "what is left in the cache", len(left), 0)
}

func TestInstallOfAFileNeedsNoName(t *testing.T) {
	t.Parallel()
	agent := rig.NewAgent(t)
	agent.Plugin("pkg")
	agent.Set("default-plugin", "pkg")
	root := agent.UseApt()
	nfpm := rig.Source(t) + "/scripts/nfpm.sh"
	for _, compression := range []string{"gzip", "xz", "zstd", "none"} {
		name, file := "app_"+compression, agent.Dir+"/"+compression+".deb"
		rig.WriteFile(t, file+".yaml", "{name: "+name+", version: v1.2.0-rc1, arch: all, maintainer: a, deb: {compression: "+compression+
			"}, contents: [{src: "+file+".yaml, dst: /opt/"+name+"}]}", 0o644)
		rig.Must(t, nfpm, "package", "--config", file+".yaml", "--target", file)
		wantExit(t, agent.Run("install", "--file", file), 0, "install "+name+" 1.2.0~rc1 (apt)")
		rig.Check(t, os.Remove(root+"/opt/"+name))
	}
	wantExit(t, agent.Run("install", "--file", agent.Config), 2, "give a NAME")
}

func TestNamesAndVersionsReachAPluginAsText(t *testing.T) {
	d, plugin := prepared(t)
	plugin.SetInstalled("Plant A / Line 2=1")
	d.Start()
	goal := rig.Group{Type: "pkg", Modules: []rig.Module{{Name: "a", Version: "~1.2"}}}
	wantSuccess(t, sync(d, 1, `"prune":true,`, goal), "pkg: a=~1.2")
}
