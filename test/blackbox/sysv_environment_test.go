package blackbox

import (
	"os"
	"os/user"
	"testing"

	"sm-agent/test/rig"
)

// SysV and BusyBox init pass on the kernel's HOME.
func TestInitScriptGivesPluginsAHome(t *testing.T) {
	me, err := user.Current()
	rig.Check(t, err)
	d, plugin := prepared(t)
	d.Agent.Env = append(d.Agent.Env, "HOME=/")
	plugin.On("install", `printf '%s' "$HOME $USER $LOGNAME" >"$home/login"`)
	newInitScript(t, d.Agent, 30).start()
	wantExit(t, d.Agent.Run("install", "a"), 0)
	want(t, "the plugin's login", plugin.File("login"), me.HomeDir+" "+me.Username+" "+me.Username)
}

// An application that has the directory open, or a container that has it mounted, must find the next socket there.
func TestInitScriptKeepsTheSocketsDirectory(t *testing.T) {
	d, _ := prepared(t)
	d.Agent.Set("socket", d.Agent.Dir+"/run/s")
	s := newInitScript(t, d.Agent, 30)
	answers := func() bool { return d.Agent.Run("status").Code == 0 }
	wantExit(t, s.run("start"), 0)
	rig.Until(t, "the first agent", answers)
	dir, err := os.OpenRoot(d.Agent.Dir + "/run")
	rig.Check(t, err)
	defer dir.Close()
	wantExit(t, s.run("restart"), 0)
	rig.Until(t, "the second agent", answers)
	_, err = dir.Stat("s")
	rig.Check(t, err)
}
